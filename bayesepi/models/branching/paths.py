"""The branching model's days in PyTensor. After the counts, its cases are the expected ones."""

from bayesepi.arrays import Tensor
from bayesepi.core.paths import Path, Paths, Trajectory
from bayesepi.models.branching.joint import BranchingJoint
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values


class BranchingPaths(Paths[BranchingJoint]):
    """Rt, and as `infections` all cases, whether they are reported or not."""

    def declare_future(self) -> None:
        self.continue_effects(self.joint.effects)
        self.continue_streams(self.joint.observation)

    def log_transmission(self, p: Values, xp: Algebra) -> Tensor:
        joint, p = self.joint, self.joint.shaped(p)
        frame = self.frame_of(joint.effects)
        log_factor = joint.effects.log_factor(joint.with_first_rt(p), xp, frame)
        return joint.log_transmission(p, log_factor, xp)

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        joint, p = self.joint, self.joint.shaped(p)
        expected = joint.expected_cases(p, joint.reproduction(log_transmission, xp), self.days, xp)
        paths = {
            "infections": Path(joint.all_cases(p, expected, self.days), is_flow=True),
            "Rt": Path(xp.exp(log_transmission)),
        }
        return Trajectory(joint.seen(expected, p, self.days, xp), paths, {})
