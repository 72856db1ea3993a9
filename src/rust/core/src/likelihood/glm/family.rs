//! A link and a variance together, and what they say of one row.

use super::link::{Link, Mean, Tail};
use super::variance::VarianceFunction;
use crate::kernel::Callback;

/// A row whose response sits at the end of its range keeps at least this weight, so that the
/// design of a separated fit keeps its rank when the true weights underflow.
pub const LEAST_WEIGHT: f64 = 1e-24;

/// Below this variance a row is evaluated through the logarithm of its tail, which cannot
/// underflow.
const FAR_TAIL: f64 = 1e-200;

/// A family that this crate can evaluate.
#[derive(Debug, Clone, Copy)]
pub struct BuiltinFamily {
    pub(super) link: Link,
    pub(super) variance: VarianceFunction,
    pub(super) bounds: (f64, f64),
    /// `d eta / d theta` for a canonical link.
    pub(super) natural_scale: Option<f64>,
}

/// A family that only the caller can evaluate.
#[derive(Clone, Copy)]
pub struct Custom<'a> {
    /// Takes all predictors, then all responses. Returns five columns: the mean, its derivative,
    /// the variance, the deviance at weight 1 (NaN if invalid), and the derivative in `eta` of
    /// the second over the third. That last is needed only at depth 2.
    pub function: Callback<'a>,
    /// The variance function, if it is a builtin one.
    pub variance: Option<VarianceFunction>,
    /// The limits of the mean as the predictor goes to minus and plus infinity, or NaN.
    pub limits: [f64; 2],
}

/// The distribution of one response given its predictor, up to the dispersion.
#[derive(Clone, Copy)]
pub enum Family<'a> {
    /// Evaluated here.
    Builtin(BuiltinFamily),
    /// Evaluated by the caller.
    Custom(Custom<'a>),
}

/// One row of weight 1 at one value of its predictor.
#[derive(Debug, Clone, Copy)]
pub struct Response {
    pub mean: Mean,
    pub variance: f64,
    /// `y - mu`.
    pub residual: f64,
    /// `d theta / d eta`, which is `mu' / V`.
    pub ratio: f64,
    /// The derivative of `ratio` in `eta`.
    pub ratio_slope: f64,
}

impl Response {
    /// `dl / d eta`.
    pub fn slope(&self) -> f64 {
        self.residual * self.ratio
    }

    pub fn expected(&self) -> f64 {
        let weight = self.mean.slope * self.ratio;
        if self.variance < LEAST_WEIGHT && self.residual.abs() <= 2.0 * self.variance {
            weight.max(LEAST_WEIGHT)
        } else {
            weight
        }
    }

    pub fn observed(&self) -> f64 {
        self.expected() - self.residual * self.ratio_slope
    }

    pub fn chisq(&self) -> f64 {
        if self.residual == 0.0 {
            0.0
        } else {
            self.residual * self.residual / self.variance
        }
    }
}

impl BuiltinFamily {
    /// Joins a link and a variance function.
    pub fn new(link: Link, variance: VarianceFunction) -> Self {
        let (canonical, scale) = variance.canonical();
        let natural_scale = (link == canonical).then_some(scale);
        Self { link, variance, bounds: link.bounds(variance.range()), natural_scale }
    }

    /// The mean, its derivative, the variance and the deviance, to compare with another's.
    pub fn describe(&self, y: f64, eta: f64) -> [f64; 4] {
        let row = self.response(y, eta);
        [row.mean.value, row.mean.slope, row.variance, self.deviance(y, eta, &row)]
    }

    pub(crate) fn is_canonical(&self) -> bool {
        self.natural_scale.is_some()
    }

    /// The link's tail, if `variance` is tiny and equal to it, as it is for counts.
    #[inline]
    fn far_tail(&self, eta: f64, variance: f64) -> Option<Tail> {
        use VarianceFunction::{Binomial, NegativeBinomial, Power};
        let counts = || matches!(self.variance, Binomial | NegativeBinomial(_) | Power(1.0));
        (variance < FAR_TAIL && counts()).then(|| self.link.far_tail(eta)).flatten()
    }

    #[inline]
    pub(crate) fn response(&self, y: f64, eta: f64) -> Response {
        let mean = self.link.mean(eta);
        let (variance, variance_slope) = self.variance.at(mean);
        let (ratio, ratio_slope) = match (self.natural_scale, self.far_tail(eta, variance)) {
            (Some(scale), _) => (scale.recip(), 0.0),
            (_, Some(tail)) => (tail.hazard, tail.hazard_slope),
            _ if variance < f64::MIN_POSITIVE => (0.0, 0.0),
            _ => {
                let ratio = mean.slope / variance;
                (ratio, mean.second_derivative / variance - ratio * ratio * variance_slope)
            }
        };
        Response { mean, variance, residual: mean.residual(y), ratio, ratio_slope }
    }

    /// Whether `eta` is in the valid region.
    #[inline]
    pub(crate) fn allows(&self, eta: f64) -> bool {
        self.bounds.0 < eta && eta < self.bounds.1
    }

    /// The deviance at weight 1; NaN outside the valid region.
    #[inline]
    pub(crate) fn deviance(&self, y: f64, eta: f64, row: &Response) -> f64 {
        if !self.allows(eta) {
            return f64::NAN;
        }
        let Some(tail) = self.far_tail(eta, row.variance) else {
            return self.variance.deviance(y, row.mean);
        };
        // This far out the deviance is linear in the logarithm of the tail.
        let (value, complement) = (row.mean.value.max(FAR_TAIL), row.mean.complement.max(FAR_TAIL));
        self.variance.deviance(y, Mean { value, complement, ..row.mean })
            + 2.0 * row.residual.abs() * (FAR_TAIL.ln() - tail.logarithm)
    }
}

impl Family<'_> {
    pub(super) fn builtin(&self) -> Option<&BuiltinFamily> {
        match self {
            Self::Builtin(builtin) => Some(builtin),
            Self::Custom(_) => None,
        }
    }

    pub(super) fn variance(&self) -> Option<VarianceFunction> {
        match self {
            Self::Builtin(builtin) => Some(builtin.variance),
            Self::Custom(custom) => custom.variance,
        }
    }

    /// +1 or -1 if the fit to `y` improves for ever as the predictor rises or falls; otherwise 0.
    pub(crate) fn open_side(&self, y: f64) -> f64 {
        let [down, up] = match self {
            Self::Builtin(builtin) => builtin.link.limits(),
            Self::Custom(custom) => custom.limits,
        };
        let rising = if down.is_nan() { up > 0.0 } else { up > down || up.is_nan() };
        let sign = if rising { 1.0 } else { -1.0 };
        f64::from(i8::from(sign * (y - up) >= 0.0) - i8::from(sign * (y - down) <= 0.0))
    }
}
