//! Average effects: the mean response under two designs, compared over the rows that remain.
//!
//! The sums over all the rows are a quadratic near the estimate, from which a unit's own are taken.
//! See "Average effects" in docs/mathematics.md.

use super::Fit;
use crate::error::{check_length, check_values, Result};
use crate::kernel::probe::{Prober, ALLOWANCE};
use crate::kernel::{add_scaled, dot, largest, norm, Matrix, Vector};
use crate::likelihood::glm::Link;
use crate::predictor::{Linear, Predictor};

/// How far the quadratic reaches, in standard errors.
const RADIUS: f64 = 0.25;
/// The relative error allowed in a gradient, which is that in a standard error.
const GRADIENT_TOLERANCE: f64 = 1e-5;
/// A unit with more than this share of the weight would magnify the remainder.
const LARGE: f64 = 0.05;
/// The probes in random directions, and those along the longest rows.
const PROBES: usize = 4;

/// How two means are compared.
#[derive(Debug, Clone, Copy)]
pub enum Comparison {
    /// Their difference over this step, which is 1 unless it is a slope.
    Difference(f64),
    /// The logarithm of their ratio.
    Ratio,
    /// That of the ratio of their odds.
    OddsRatio,
}

/// One comparison.
pub struct Average<'a> {
    link: Link,
    /// The predictors at the reference and at the other value, in the coefficients.
    designs: [Linear<'a>; 2],
    weights: &'a [f64],
    comparison: Comparison,
}

/// The weighted sums of the reference mean and of the rise from it, with their gradients.
#[derive(Clone)]
struct Sums {
    weight: f64,
    values: [f64; 2],
    gradients: [Vector; 2],
}

impl<'a> Average<'a> {
    /// Each of the `designs` has its predictors at the coefficients that the fit was given.
    pub fn new(
        link: Link,
        designs: [Linear<'a>; 2],
        weights: &'a [f64],
        comparison: Comparison,
    ) -> Result<Self> {
        let [(n, p), other] = [0, 1].map(|k| designs[k].size());
        check_length("the designs of an average", other.0 * other.1, n * p)?;
        check_length("the rows of an average", other.0, n)?;
        check_values("the weights of an average", weights, n, |weight| weight >= 0.0)?;
        Ok(Self { link, designs, weights, comparison })
    }

    /// Takes away the terms of some `rows`, where the coefficients have made this `shift`.
    fn subtract(&self, rows: &[usize], shift: &[f64], sums: &mut Sums) {
        for &row in rows.iter().filter(|&&row| self.weights[row] > 0.0) {
            let weight = -self.weights[row];
            let [low, high] = [0, 1].map(|k| self.link.mean(self.designs[k].value(row, shift)));
            let [x, z] = [0, 1].map(|k| self.designs[k].rows().row(row));
            sums.weight += weight;
            sums.values[0] += weight * low.value;
            sums.values[1] += weight * (high.value - low.value);
            add_scaled(sums.gradients[0].as_mut_slice(), weight * low.slope, x);
            for ((sum, x), z) in sums.gradients[1].iter_mut().zip(x).zip(z) {
                *sum += weight * (high.slope * z - low.slope * x);
            }
        }
    }

    /// The sums of all but the rows that are `gone`, by a pass.
    fn pass(&self, shift: &[f64], gone: &[usize]) -> Sums {
        let mut weights = self.weights.to_vec();
        gone.iter().for_each(|&row| weights[row] = 0.0);
        let [mut low, mut high] = [0, 1].map(|k| self.designs[k].values(shift).into_owned());
        let mut values = [0.0; 2];
        // Each predictor gives way to the weighted slope of its mean.
        for ((low, high), &weight) in low.iter_mut().zip(&mut high).zip(&weights) {
            if weight == 0.0 {
                (*low, *high) = (0.0, 0.0);
                continue;
            }
            let means = [self.link.mean(*low), self.link.mean(*high)];
            values[0] += weight * means[0].value;
            values[1] += weight * (means[1].value - means[0].value);
            (*low, *high) = (weight * means[0].slope, weight * means[1].slope);
        }
        let low = self.designs[0].rows().combine(&low);
        let rise = self.designs[1].rows().combine(&high) - &low;
        Sums { weight: weights.iter().sum(), values, gradients: [low, rise] }
    }

    fn hessians(&self, shift: &[f64]) -> [Matrix; 2] {
        let [low, high] = [0, 1].map(|k| {
            let design = &self.designs[k];
            design.rows().gram(|row| match self.weights[row] {
                0.0 => 0.0,
                weight => weight * self.link.mean(design.value(row, shift)).second_derivative,
            })
        });
        let rise = high - &low;
        [low, rise]
    }

    /// The effect, and its gradient in the coefficients.
    fn effect(&self, Sums { weight, values: [low, rise], gradients }: Sums) -> (f64, Vector) {
        let logarithm = |base: f64, rise: f64| {
            let slope = (base + rise).recip();
            let value = if base > 0.0 { (rise / base).ln_1p() } else { f64::NAN };
            [value, -slope * rise / base, slope]
        };
        let [value, by_low, by_rise] = match self.comparison {
            Comparison::Difference(step) => [rise / (weight * step), 0.0, (weight * step).recip()],
            Comparison::Ratio => logarithm(low, rise),
            Comparison::OddsRatio => {
                let (up, down) = (logarithm(low, rise), logarithm(weight - low, -rise));
                [up[0] - down[0], up[1] + down[1], up[2] + down[2]]
            }
        };
        (value, &gradients[0] * by_low + &gradients[1] * by_rise)
    }
}

/// The second derivatives of the sums, and how far they can be trusted.
struct Quadratic {
    hessians: [Matrix; 2],
    /// The longest step that it serves.
    reach: f64,
}

/// An average at the estimate of a fit.
pub(super) struct Averaged<'a> {
    pub average: &'a Average<'a>,
    fit: &'a Fit<'a>,
    origin: Sums,
    quadratic: Option<Quadratic>,
}

impl<'a> Averaged<'a> {
    pub fn new(fit: &'a Fit<'a>, average: &'a Average<'a>) -> Result<Self> {
        let (n, p) = average.designs[0].size();
        check_length("the rows of an average", n, fit.rows())?;
        check_length("the columns of an average", p, fit.coefficients())?;
        Ok(Self {
            average,
            fit,
            origin: average.pass(fit.moved().as_slice(), &[]),
            quadratic: None,
        })
    }

    /// The sums of all the rows after a `step` in the coefficients.
    fn expanded(&self, hessians: &[Matrix; 2], step: &Vector) -> Sums {
        let mut sums = self.origin.clone();
        for (k, hessian) in hessians.iter().enumerate() {
            let bend = hessian * step;
            sums.values[k] += sums.gradients[k].dot(step) + 0.5 * bend.dot(step);
            sums.gradients[k] += bend;
        }
        sums
    }

    /// Builds the quadratic, if that pays for this many `units`. Its error is to be at most this
    /// `tolerance` times the standard error.
    pub fn prepare(&mut self, units: usize, tolerance: f64) -> Result<()> {
        let (fit, average, map) = (self.fit, self.average, self.fit.to_coefficients());
        if units <= 2 * (fit.dimension() + 2 * PROBES) {
            return Ok(());
        }
        let (rows, spread) = (average.designs[1].rows(), map * map.transpose());
        let longest = largest(&rows.quadratic_forms(&spread), PROBES);
        let along =
            longest.iter().map(|&row| map.tr_mul(&Vector::from_column_slice(rows.row(row))));
        let prober = Prober::new(fit.dimension(), PROBES, along.filter(|x| x.norm() > 0.0));
        let (hessians, scale) = (average.hessians(fit.moved().as_slice()), fit.model().scale);
        let errors = |directions: &[Vector]| {
            let step = map * &directions[0] * (RADIUS * scale.residual);
            let (value, gradient) = average.effect(self.expanded(&hessians, &step));
            let truth = average.effect(average.pass((step + fit.moved()).as_slice(), &[]));
            let length = map.tr_mul(&truth.1).norm();
            let error = (value - truth.0).abs() / (length * scale.residual);
            Ok(vec![[error, map.tr_mul(&(gradient - truth.1)).norm() / length]])
        };
        let [value, gradient] = prober.worst(fit.model().control, 1, errors)?;
        let share = (tolerance / (ALLOWANCE * value)).cbrt();
        let share = share.min((GRADIENT_TOLERANCE / (ALLOWANCE * gradient)).sqrt()).min(1.0);
        self.quadratic = Some(Quadratic { hessians, reach: share * RADIUS * scale.residual });
        Ok(())
    }

    /// The effect without the sorted rows that are `gone`, after a `step` in the coefficients.
    pub fn exactly(&self, step: &Vector, gone: &[usize]) -> (f64, Vector) {
        self.average.effect(self.average.pass((step + self.fit.moved()).as_slice(), gone))
    }

    /// The same at a point of the fit, with the gradient in its coordinates.
    pub fn at(&self, point: &[f64], gone: &[usize]) -> (f64, Vector) {
        let (map, average) = (self.fit.to_coefficients(), self.average);
        if dot(point, point).is_nan() {
            return (f64::NAN, Vector::from_element(point.len(), f64::NAN));
        }
        let step = map * Vector::from_column_slice(point);
        let weight: f64 = gone.iter().map(|&row| average.weights[row]).sum();
        let whole = match &self.quadratic {
            _ if weight > LARGE * self.origin.weight => None,
            _ if norm(point) == 0.0 => Some(self.origin.clone()),
            Some(Quadratic { hessians, reach }) if norm(point) <= *reach => {
                Some(self.expanded(hessians, &step))
            }
            _ => None,
        };
        let (value, gradient) = match whole {
            Some(mut sums) => {
                average.subtract(gone, (step + self.fit.moved()).as_slice(), &mut sums);
                average.effect(sums)
            }
            None => self.exactly(&step, gone),
        };
        (value, map.tr_mul(&gradient))
    }
}
