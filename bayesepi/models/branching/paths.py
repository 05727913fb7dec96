"""The branching model's daily paths in the PyMC model, on the fitted days and any ahead.

After the counts, the cases are the expected ones, and not a simulation of whole cases.
"""

from bayesepi.arrays import Tensor
from bayesepi.core.paths import Path, Paths, Trajectory
from bayesepi.models.branching.joint import BranchingJoint
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values


class BranchingPaths(Paths[BranchingJoint]):
    """The paths `Rt` and `infections`, which is all cases, whether they are reported or not."""

    def declare_future(self) -> None:
        """Add the future steps of the effects' and the streams' random walks."""
        self.continue_effects(self.joint.effects)
        self.continue_streams(self.joint.observation)

    def log_transmission(self, p: Values, xp: Algebra) -> Tensor:
        """Log Rt by the day of infection. Shape (region or 1, day)."""
        joint, p = self.joint, self.joint.shaped(p)
        frame = self.frame_of(joint.effects)
        log_factor = joint.effects.log_factor(joint.with_first_rt(p), xp, frame)
        return joint.log_transmission(p, log_factor, xp)

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        """Run the process at this log Rt, for the signals' daily means and the named paths."""
        joint, p = self.joint, self.joint.shaped(p)
        expected = joint.expected_cases(p, joint.reproduction(log_transmission, xp), self.days, xp)
        paths = {
            "infections": Path(joint.all_cases(p, expected, self.days), is_flow=True),
            "Rt": Path(xp.exp(log_transmission)),
        }
        return Trajectory(joint.expected_signals(expected, p, self.days, xp), paths, {})
