//! The operations of a compiled formula, each with its first two derivatives.

use std::f64::consts::{FRAC_1_SQRT_2, PI};

/// A function of one or two numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// `a + b`.
    Add,
    /// `a - b`.
    Subtract,
    /// `a * b`.
    Multiply,
    /// `a / b`.
    Divide,
    /// `a^b`.
    Power,
    /// `b` where `a` is not 0, and otherwise 0, even if `b` is not a number.
    Mask,
    /// `exp(a)`.
    Exp,
    /// `exp(a) - 1`.
    Expm1,
    /// `ln(a)`.
    Log,
    /// `ln(1 + a)`.
    Log1p,
    /// `sin(a)`.
    Sin,
    /// `cos(a)`.
    Cos,
    /// `atan(a)`.
    Atan,
    /// `tanh(a)`.
    Tanh,
    /// The logistic distribution function.
    Logistic,
    /// The standard normal distribution function.
    Normal,
}

/// A value, its derivatives in `a` and `b`, and those in `a a`, `a b` and `b b`.
pub type Partials = [f64; 6];

/// A product in which 0 wins over infinity. A term such as `(x / k)^h` is smooth in its parameters
/// at `x = 0`, although its parts are not.
#[inline(always)]
pub fn times(a: f64, b: f64) -> f64 {
    if a == 0.0 || b == 0.0 {
        0.0
    } else {
        a * b
    }
}

fn power(a: f64, b: f64, exponent_varies: bool) -> Partials {
    let (value, lower, lowest) = match b {
        2.0 => (a * a, a, 1.0),
        _ if a == 0.0 || !a.is_finite() => (a.powf(b), a.powf(b - 1.0), a.powf(b - 2.0)),
        _ => {
            let value = a.powf(b);
            (value, value / a, value / (a * a))
        }
    };
    let logarithm = if exponent_varies { a.ln() } else { 0.0 };
    let by_exponent = times(value, logarithm);
    [
        value,
        times(b, lower),
        by_exponent,
        times(b * (b - 1.0), lowest),
        times(lower, 1.0 + b * logarithm),
        times(by_exponent, logarithm),
    ]
}

impl Operation {
    /// The operation that callers know by this name.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name {
            "+" => Self::Add,
            "-" => Self::Subtract,
            "*" => Self::Multiply,
            "/" => Self::Divide,
            "^" => Self::Power,
            "mask" => Self::Mask,
            "exp" => Self::Exp,
            "expm1" => Self::Expm1,
            "log" => Self::Log,
            "log1p" => Self::Log1p,
            "sin" => Self::Sin,
            "cos" => Self::Cos,
            "atan" => Self::Atan,
            "tanh" => Self::Tanh,
            "plogis" => Self::Logistic,
            "pnorm" => Self::Normal,
            _ => return None,
        })
    }

    /// The partials at `a` and `b`. Those in `b` may be wrong unless it `varies`.
    #[inline(always)]
    pub(super) fn at(self, a: f64, b: f64, varies: bool) -> Partials {
        let unary = |value: f64, first: f64, second: f64| [value, first, 0.0, second, 0.0, 0.0];
        match self {
            Self::Add => [a + b, 1.0, 1.0, 0.0, 0.0, 0.0],
            Self::Subtract => [a - b, 1.0, -1.0, 0.0, 0.0, 0.0],
            Self::Multiply => [a * b, b, a, 0.0, 1.0, 0.0],
            Self::Divide => {
                let (value, inverse) = (a / b, b.recip());
                [
                    value,
                    inverse,
                    -value * inverse,
                    0.0,
                    -inverse * inverse,
                    2.0 * value * inverse * inverse,
                ]
            }
            Self::Power => power(a, b, varies),
            Self::Mask if a == 0.0 => [0.0; 6],
            Self::Mask => [b, 0.0, 1.0, 0.0, 0.0, 0.0],
            Self::Exp => {
                let value = a.exp();
                unary(value, value, value)
            }
            Self::Expm1 => unary(a.exp_m1(), a.exp(), a.exp()),
            Self::Log => unary(a.ln(), a.recip(), -a.powi(-2)),
            Self::Log1p => unary(a.ln_1p(), (1.0 + a).recip(), -(1.0 + a).powi(-2)),
            Self::Sin => unary(a.sin(), a.cos(), -a.sin()),
            Self::Cos => unary(a.cos(), -a.sin(), -a.cos()),
            Self::Atan => {
                unary(a.atan(), (1.0 + a * a).recip(), times(-2.0 * a, (1.0 + a * a).powi(-2)))
            }
            Self::Tanh => unary(a.tanh(), a.cosh().powi(-2), -2.0 * a.tanh() * a.cosh().powi(-2)),
            Self::Logistic => {
                let [value, complement] = [-a, a].map(|x| (1.0 + x.exp()).recip());
                unary(value, value * complement, value * complement * (complement - value))
            }
            Self::Normal => {
                let density = (-0.5 * a * a).exp() / (2.0 * PI).sqrt();
                unary(0.5 * libm::erfc(-a * FRAC_1_SQRT_2), density, times(-a, density))
            }
        }
    }
}
