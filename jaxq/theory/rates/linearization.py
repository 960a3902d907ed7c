"""A rule near an equilibrium: θ̃ₙ = θ̃ₙ₋₁ + αₙ·G(Aθ̃ₙ₋₁ + Δₙ), with αₙ ~ g·n^−ρ."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from jaxq.core.matrices import rounding, spectrum
from jaxq.sa.gain import InnerLoop
from jaxq.theory.averages import autodiff
from jaxq.theory.averages.coverage import PartlyCovered
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.span import Solver
from jaxq.theory.rates.low_rank import LowRank
from jaxq.theory.rates.lyapunov import schur_spectrum, stationary_covariance
from jaxq.theory.rates.noise import noise_at, noise_of_mean, own_noise


class Linearization:
    """Every matrix is [r, r], in the coordinates of the point's `span`.

    Attributes:
        rule: what the rule declares that it comes to.
        gain, power: g and ρ as its step size has them, or None if they are not known.
    """

    def __init__(self, point: Point) -> None:
        rule = point.problem.learner.rule
        if (declared := rule.limiting_gain()) is None:
            raise PartlyCovered(
                f"jaxq.theory does not cover the stability, speed or covariance of the rule "
                f"{type(rule).__name__}, which declares no limiting_gain: only the mean flow whose "
                "root it seeks. Study those by simulation, with jaxq.run."
            )
        self.point, self.rule = point, declared
        self.gain, self.power = (declared.schedule.asymptote() or [None])[0], declared.power
        along = point.problem.needs.along
        if declared.per_visit and not (self._shares.all() and (point.is_martingale or not along)):
            raise PartlyCovered(
                "jaxq.theory does not cover a gain that counts visits here, since it would move "
                "the root, or entries that are never visited. Use RobbinsMonro, or study it by "
                "simulation, with jaxq.run."
            )
        if declared.damped and not self.is_exact_newton:
            raise PartlyCovered(declared.damped)

    @cached_property
    def is_exact_newton(self) -> bool:
        """Whether GA = −I."""
        p = self.point
        is_newton = self.rule.newton and self.rule.matrix is None
        return is_newton and _are_close(p.sampled_jacobian, p.jacobian)

    @cached_property
    def drift(self) -> np.ndarray:
        """GA."""
        if self.is_exact_newton:
            return -np.eye(self.point.span.rank)
        return self._times_gain(self.point.span.reduce(self._sampled(1).jacobian))

    @cached_property
    def schur(self) -> tuple[np.ndarray, np.ndarray]:
        return scipy.linalg.schur(self.drift)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        if self.is_exact_newton:
            return np.full(self.point.span.rank, -1 + 0j)
        if self._low_rank:
            return self._low_rank.eigenvalues()
        # A large matrix is factored only once; a small one gains digits from being balanced.
        return schur_spectrum(self.schur[0]) if len(self.drift) > 1000 else spectrum(self.drift)

    @cached_property
    def least_covariance(self) -> np.ndarray:
        return optimal(self.point, self._noise)

    @cached_property
    def noise(self) -> np.ndarray:
        """GΣ_ΔGᵀ, with no running mean's error in it."""
        if self.point.problem.needs.mean:
            noise = self.point.span.reduce(own_noise(self.point))
            return self._times_gain(self._times_gain(noise).T)
        if self.is_exact_newton:
            return self.least_covariance
        noise = self._noise if (point := self._sampled(2)) is self.point else noise_at(point)
        return self._times_gain(self._times_gain(point.span.reduce(noise)).T)

    def driving(self, gain: float) -> np.ndarray:
        """The last term of Lyapunov's equation for θ, under this g."""
        if self.power != 1 or not self.point.problem.needs.mean:  # θ forgets the mean's error
            return gain**2 * self.noise
        return gain**2 * self.noise + gain * (self._pull_of_mean + self._pull_of_mean.T)

    @cached_property
    def _pull_of_mean(self) -> np.ndarray:
        """Gb·xᵀ. Under any g/n, x = −A⁻¹h is n times the covariance of θ with a running mean."""
        point = self.point
        b, h = (point.span.columns(each) for each in noise_of_mean(point))
        return self._times_gain(b[:, None]) * -point.solver(point.jacobian)(h)

    def step_sizes(self, steps: np.ndarray) -> np.ndarray:
        """The αₙ that goes with G at these steps; that of the rarest pair, if n counts visits."""
        share = self._shares.min() if self.rule.per_visit else 1.0
        counts = np.maximum(share * steps / self.rule.block, 1)
        values = self.point.problem.call(
            autodiff.schedule_values, autodiff.widened(self.rule.schedule), counts
        )
        return values * share**self._visit_power / self.rule.block

    def covariance(self, *, averaged: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        """lim n^ρ·Cov θₙ, or n·Cov θ̄ₙ, in the two parts of `stationary_covariance`."""
        self.check_asymptotics()
        assert self.gain is not None
        assert self.power is not None
        if averaged and self.power == 0:
            raise ValueError(
                "With a constant step size the average is biased, and its covariance is not the "
                "optimal one. Use a PowerLaw with a power between 0.5 and 1."
            )
        gain = self.gain * self.rule.block ** (self.power - 1)
        shift, driving = 0.5 * (self.power == 1), self.driving(gain)
        if self.is_exact_newton:
            if gain <= shift:
                return 0 * self.noise, self.least_covariance
            finite, infinite = driving / (2 * (gain - shift)), None
        elif self._low_rank and gain * self.eigenvalues[0].real < -shift - 1e-9:
            finite, infinite = self._low_rank.covariance(gain, driving), None
        else:
            margin = 1e-9 * shift + gain * rounding(self.eigenvalues)
            t, z = gain * self.schur[0] + shift * np.eye(len(self.drift)), self.schur[1]
            finite, infinite = stationary_covariance(t, z, driving, margin)
            if infinite is not None and self.power == 1 and self.point.problem.needs.mean:
                pull = self._pull_of_mean  # `driving` need not be positive, so take its sources
                infinite = stationary_covariance(t, z, self.noise + pull @ pull.T, margin)[1]
        if averaged:
            if self.power < 1:
                return self.least_covariance if infinite is None else finite, infinite
            if self.point.problem.needs.mean:
                finite = finite + gain * self._pull_of_mean
            cross = -np.linalg.solve(gain * self.drift, finite)  # between θ and its average
            finite = cross + cross.T
        return finite, infinite

    def check_asymptotics(self) -> None:
        """Raise a ValueError unless the linearization gives the rule's covariance."""
        if self.power is None:
            raise ValueError(
                "The covariance depends on how the step size ends, which jaxq.theory cannot read "
                "from an Optax schedule or a function. Give it as a PowerLaw or a number, or as a "
                "Schedule with an asymptote."
            )
        if self.power > 1:
            raise ValueError(
                f"Step sizes of power {self.power:g} have a finite sum, so θ stops short of the "
                "equilibrium. Use a power of at most 1."
            )
        if not self.point.problem.settles:
            raise ValueError(
                "The policy is still changing at the last step, so the rate of convergence is not "
                "the step size's alone. Give its schedule a floor."
            )
        if doubt := self.rule.damped or self.rule.doubt:
            raise PartlyCovered(doubt)
        if loop := self.unstable_loop:
            raise ValueError(f"There is no covariance: {loop.fault}. {loop.remedy}")

    @cached_property
    def unstable_loop(self) -> InnerLoop | None:
        """The rule's inner loop, if it has one and that runs away."""
        if (loop := self.rule.inner_loop) is None:
            return None
        gain = loop.gain if loop.gain.ndim == 2 else loop.gain * np.eye(len(self.point.theta))
        if loop.per_visit:
            shares = np.tile(self.point.law, self.point.problem.target.estimates)
            gain = gain / np.where(shares > 0, shares, 1)
        eigenvalues = self.point.spectrum(gain @ self.point.sampled_jacobian)
        return loop if eigenvalues[0].real > rounding(eigenvalues) else None

    @cached_property
    def _noise(self) -> np.ndarray:
        return noise_at(self.point)

    @cached_property
    def _low_rank(self) -> LowRank | None:
        pays = self.rule.per_visit and self.power == 1
        return LowRank.of(self.drift, self.point.problem.mdp.num_states + 2) if pays else None

    @property
    def _shares(self) -> np.ndarray:
        """Of the steps, at each entry of a table."""
        count = self.point.problem.target.estimates
        return np.tile(self.point.law / count, count)[self.point.span.entries]

    @property
    def _visit_power(self) -> float:
        return 1.0 if self.power is None else self.power

    def _sampled(self, moment: int) -> Point:
        """The point itself; but a target's own ζ moves every entry at the visited pair's rate."""
        point = self.point
        if not (self.rule.per_visit and point.problem.needs.along):
            return point
        shares = np.where(point.weights > 0, point.weights, 1) / point.problem.target.estimates
        return point.reweighted(point.weights / shares ** (moment * self._visit_power))

    def _times_gain(self, matrix: np.ndarray) -> np.ndarray:
        """G·matrix."""
        point = self.point
        if self.rule.per_visit and not point.problem.needs.along:
            matrix = matrix / self._shares[:, None] ** self._visit_power  # i has π(i)·n visits
        if self.rule.matrix is not None:
            means = [point.sampled_jacobian, *([point.moments] if self.rule.whitens else [])]
            return point.span.reduce(np.asarray(self.rule.matrix(*means))) @ matrix
        return -self._solver(matrix) if self.rule.newton else matrix

    @cached_property
    def _solver(self) -> Solver:
        return self.point.solver(self.point.sampled_jacobian)


def optimal(point: Point, noise: np.ndarray) -> np.ndarray:
    """A⁻¹Σ_ΔA⁻ᵀ in the coordinates of the point's `span`."""
    inverse, noise = point.solver(point.jacobian).inverse(), point.span.reduce(noise)
    if np.count_nonzero(noise) > np.count_nonzero(np.diag(noise)):
        return inverse @ noise @ inverse.T
    inverse *= np.sqrt(np.diag(noise).clip(0))  # as in a table, where this saves three quarters
    return inverse @ inverse.T


def _are_close(one: np.ndarray, other: np.ndarray) -> bool:
    return one is other or bool((np.abs(one - other).max(1) <= 1e-12 * np.abs(other).max(1)).all())
