//! The standard distributions of latent and censored responses, accurate far into their tails.

use std::f64::consts::{FRAC_1_SQRT_2, PI};

use special::Beta;

use crate::likelihood::glm::Link;

/// Beyond this, a normal or Gumbel tail is taken from its expansion.
const FAR: f64 = 30.0;

/// A distribution on the line, with its mode at 0.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Distribution {
    /// That of the logit link.
    Logistic,
    /// That of the probit link.
    Normal,
    /// Gumbel's least extreme value: the complementary log-log link, and the log of a Weibull time.
    Minimum,
    /// Gumbel's greatest extreme value: the log-log link.
    Maximum,
    /// That of the cauchit link.
    Cauchy,
    /// Student's, with these degrees of freedom.
    Student(f64),
}

/// The logarithm of the chance of an interval, with its derivatives in the lower and upper end.
#[derive(Debug, Clone, Copy)]
pub struct Interval {
    /// Not finite if the interval is empty.
    pub logarithm: f64,
    /// 0 for an end that is infinite.
    pub slopes: [f64; 2],
}

impl Distribution {
    /// The distribution of minus the variable.
    fn mirrored(self) -> Self {
        match self {
            Self::Minimum => Self::Maximum,
            Self::Maximum => Self::Minimum,
            symmetric => symmetric,
        }
    }

    /// The logarithm of the density, its derivative, and minus its second derivative.
    #[inline]
    pub(crate) fn density(self, z: f64) -> [f64; 3] {
        match self {
            Self::Logistic => {
                let odds = (-z.abs()).exp();
                let total = 1.0 + odds;
                let slope = ((1.0 - odds) / total).copysign(-z);
                [-z.abs() - 2.0 * odds.ln_1p(), slope, 2.0 * odds / (total * total)]
            }
            Self::Normal => [-0.5 * (z * z + (2.0 * PI).ln()), -z, 1.0],
            Self::Minimum => {
                let rate = z.exp();
                [z - rate, 1.0 - rate, rate]
            }
            Self::Maximum => {
                let rate = (-z).exp();
                [-z - rate, rate - 1.0, rate]
            }
            Self::Cauchy => Self::Student(1.0).density(z),
            Self::Student(df) => {
                let (spread, constant) = (df + z * z, (0.5 * df).ln_beta(0.5));
                let logarithm = (df + 1.0) * (z * z / df).ln_1p() + df.ln();
                let rate = (df + 1.0) / spread;
                [-0.5 * logarithm - constant, -rate * z, rate * (df - z * z) / spread]
            }
        }
    }

    /// The Fisher information for the location in one exact observation.
    pub(crate) fn information(self) -> f64 {
        match self {
            Self::Logistic => 1.0 / 3.0,
            Self::Normal | Self::Minimum | Self::Maximum => 1.0,
            Self::Cauchy => 0.5,
            Self::Student(df) => (df + 1.0) / (df + 3.0),
        }
    }

    /// The logarithm of the chance of exceeding `z`, and the hazard there.
    #[inline]
    fn upper_tail(self, z: f64) -> [f64; 2] {
        let from_chance = |chance: f64| [chance.ln(), self.density(z)[0].exp() / chance];
        match self {
            Self::Logistic => {
                let odds = (-z.abs()).exp();
                [-z.max(0.0) - odds.ln_1p(), if z < 0.0 { odds } else { 1.0 } / (1.0 + odds)]
            }
            Self::Normal => match Link::Probit.far_tail(z).filter(|_| z > FAR) {
                Some(tail) => [tail.logarithm, tail.hazard],
                None => from_chance(0.5 * libm::erfc(z * FRAC_1_SQRT_2)),
            },
            Self::Minimum => {
                let rate = z.exp();
                [-rate, rate]
            }
            Self::Maximum if z > FAR => [-z, 1.0],
            Self::Maximum => from_chance(-(-(-z).exp()).exp_m1()),
            Self::Cauchy => from_chance(1.0_f64.atan2(z) / PI),
            Self::Student(df) => {
                let (half, spread) = (0.5 * df, df + z * z);
                let beyond = match z.abs() < 1.0 {
                    true => 1.0 - (z * z / spread).inc_beta(0.5, half, half.ln_beta(0.5)),
                    false => (df / spread).inc_beta(half, 0.5, half.ln_beta(0.5)),
                };
                from_chance(if z < 0.0 { 1.0 - 0.5 * beyond } else { 0.5 * beyond })
            }
        }
    }

    /// The interval between two ends, either of which may be infinite.
    #[inline]
    pub(crate) fn interval(self, [lower, upper]: [f64; 2]) -> Interval {
        if lower.is_nan() || upper.is_nan() || lower >= upper {
            return Interval { logarithm: f64::NAN, slopes: [0.0; 2] };
        }
        if lower == f64::NEG_INFINITY && upper == f64::INFINITY {
            return Interval { logarithm: 0.0, slopes: [0.0; 2] };
        }
        // The difference is taken between the two smaller tails.
        let is_mirrored = lower + upper < 0.0;
        let (tails, near, far) =
            if is_mirrored { (self.mirrored(), -upper, -lower) } else { (self, lower, upper) };
        let [mut logarithm, mut inner] = tails.upper_tail(near);
        let mut outer = 0.0;
        if far.is_finite() {
            let [beyond, hazard] = tails.upper_tail(far);
            let ratio = (beyond - logarithm).exp();
            let share = if ratio < 0.9 { 1.0 - ratio } else { -(beyond - logarithm).exp_m1() };
            (logarithm, inner) = (logarithm + share.ln(), inner / share);
            outer = if ratio > 0.0 { hazard * ratio / share } else { 0.0 };
        }
        Interval { logarithm, slopes: if is_mirrored { [-outer, inner] } else { [-inner, outer] } }
    }

    /// Minus the second derivatives of an `interval` with these `ends`: in the lower twice, in
    /// both, and in the upper twice.
    pub(crate) fn curvature(self, ends: [f64; 2], interval: Interval) -> [f64; 3] {
        let own = |k: usize| match interval.slopes[k] {
            0.0 => 0.0,
            slope => slope * (slope - self.density(ends[k])[1]),
        };
        [own(0), interval.slopes[0] * interval.slopes[1], own(1)]
    }

    /// The logarithm of the greatest chance that an interval of this `width` can have.
    pub(crate) fn best_interval(self, width: f64) -> f64 {
        // There the density is the same at both ends.
        let lower = match self {
            Self::Minimum => (width / -(-width).exp_m1()).ln() - width,
            Self::Maximum => return Self::Minimum.best_interval(width),
            _ => -0.5 * width,
        };
        self.interval([lower, lower + width]).logarithm
    }
}

#[cfg(test)]
mod tests {
    use super::Distribution::{self, *};

    const ALL: [Distribution; 6] = [Logistic, Normal, Minimum, Maximum, Cauchy, Student(4.0)];

    #[test]
    fn an_interval_is_the_integral_of_the_density() {
        for distribution in ALL {
            for [lower, upper] in [[-2.5, -0.4], [-0.7, 1.9], [1.1, 2.4], [0.3, 0.301]] {
                let step = (upper - lower) / 4000.0;
                let height = |k: i32| distribution.density(lower + step * (f64::from(k) + 0.5))[0];
                let area: f64 = (0..4000).map(|k| height(k).exp() * step).sum();
                let found = distribution.interval([lower, upper]).logarithm;
                assert!((found - area.ln()).abs() < 1e-6, "{distribution:?} from {lower}");
            }
        }
    }

    #[test]
    fn derivatives_agree_with_differences_far_into_the_tails() {
        let (open, step) = (f64::INFINITY, 1e-5);
        for distribution in ALL {
            let places = [-45.0, -6.0, -0.2, 0.0, 1.0, 8.0, 30.0, 45.0];
            // A Gumbel tail is too steep there for differences.
            let is_steep = |z: f64| distribution.density(z)[0] < -1e4;
            for z in places.into_iter().filter(|&z| !is_steep(z)) {
                for ends in [[z, open], [-open, z], [z, z + 0.7]] {
                    let here = distribution.interval(ends);
                    let curvature = distribution.curvature(ends, here);
                    for k in (0..2).filter(|&k| ends[k].is_finite()) {
                        let [down, up] = [-step, step].map(|step| {
                            let mut moved = ends;
                            moved[k] += step;
                            distribution.interval(moved)
                        });
                        let agrees = |rise: f64, slope: f64| {
                            (rise / (2.0 * step) - slope).abs() < 1e-6 * (1.0 + slope.abs())
                        };
                        let case = format!("{distribution:?} at {ends:?}");
                        assert!(agrees(up.logarithm - down.logarithm, here.slopes[k]), "{case}");
                        assert!(agrees(down.slopes[0] - up.slopes[0], curvature[k]), "{case}");
                        assert!(agrees(down.slopes[1] - up.slopes[1], curvature[k + 1]), "{case}");
                    }
                }
            }
        }
    }

    #[test]
    fn no_interval_of_the_same_width_beats_the_best() {
        for distribution in ALL {
            for width in [0.01, 1.0, 6.0] {
                let chance = |k: i32| {
                    let lower = 0.002 * f64::from(k);
                    distribution.interval([lower, lower + width]).logarithm
                };
                let greatest = (-4000..1000).map(chance).fold(f64::NEG_INFINITY, f64::max);
                assert!((-1e-12..1e-5).contains(&(distribution.best_interval(width) - greatest)));
            }
        }
    }
}
