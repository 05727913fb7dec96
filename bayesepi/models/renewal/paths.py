"""The renewal model's daily paths in the PyMC model, on the fitted days and any ahead."""

from bayesepi.arrays import Tensor
from bayesepi.core import delays
from bayesepi.core.paths import Path, Paths, Trajectory
from bayesepi.models.renewal.joint import RenewalJoint
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values

# Steps of Newton's method for the growth rate. They give six digits, at any Rt from 0.3 to 20.
NEWTON_STEPS = 8


class RenewalPaths(Paths[RenewalJoint]):
    """The paths of infections, Rt and any drifting ascertainment, and the latest growth rate."""

    def declare_future(self) -> None:
        """Add the future steps of the effects' and the streams' random walks."""
        self.continue_effects(self.joint.effects)
        self.continue_streams(self.joint.observation)

    def log_transmission(self, p: Values, xp: Algebra) -> Tensor:
        """Log Rt before any depletion. Shape (region or 1, day)."""
        log_factor = self.log_factor(self.joint.effects, p, xp)
        return self.joint.log_rt(self.joint.shaped(p), log_factor, xp)

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        """Solve the renewal equation at this log Rt, for the signals' means and the named paths.

        The path `Rt` includes any depletion. The growth rate r solves Rt Σ_s g[s] exp(−r s) = 1 on
        the last fitted day, where g is the generation interval's pmf.
        """
        joint, p = self.joint, self.joint.shaped(p)
        infections = joint.infections(p, log_transmission, xp, ahead=self.ahead)
        rt = xp.exp(log_transmission)
        if joint.model.depletion:
            rt = rt * joint.susceptible(infections, p, xp)
        paths = {"infections": Path(infections, is_flow=True), "Rt": Path(rt)}
        for name in joint.observation.walks:
            paths[name] = Path(joint.observation.drifting(name, p, self.days, xp))
        latest_log_rt = xp.log(rt[:, joint.days - 1])
        pmf = joint.generation_pmf(p, xp)
        growth = delays.growth_by_newton(latest_log_rt, pmf, xp, NEWTON_STEPS)
        events = joint.expected_signals(infections, p, self.days, xp)
        return Trajectory(events, paths, {"latest_growth_rate": (("region",), growth)})
