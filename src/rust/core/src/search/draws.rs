//! New data from a fitted model, with as much dependence within clusters as the real data show.
//!
//! Each cluster gets a normal intercept, and a normal slope along the direction of one target.
//! That slope carries whatever dependence matters to the target's clustered variance.

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64;

use crate::error::{Error, Result};
use crate::fit::Fit;
use crate::interface::{slopes_at, BoxedEquations, FittedValues, Likelihood, Model, Removal};
use crate::kernel::{dot, norm};
use crate::predictor::Depth;
use crate::units::Units;

pub const NO_DISTRIBUTION: &str = "its equations give no distribution to draw new data from";
/// The step of a difference in the slopes, on the scale of the predictor.
const STEP: f64 = 1e-5;
/// Two patterns that are this near to each other, or one this near to nothing, are not told apart.
const DISTINCT: f64 = 1e-6;
/// The rows keep at least this share of the variance of least squares as their own.
const LEAST_OWN: f64 = 0.01;

/// A seed for each of `count` data sets, whichever thread draws it.
pub fn seeds(seed: u64, count: usize) -> Vec<u64> {
    let mut rng = Pcg64::seed_from_u64(seed);
    (0..count).map(|_| rng.gen()).collect()
}

pub struct Draws<'a> {
    model: Model<'a>,
    values: &'a dyn FittedValues,
    /// What an intercept and a slope of 1 add to each predictor.
    patterns: [Vec<f64>; 2],
    /// Each way of clustering, with the standard deviations of those two.
    ways: Vec<(&'a Units, [f64; 2])>,
    dispersion: f64,
}

/// For each row, its score along the two patterns, and its information in the first, in both, and
/// in the second.
fn moments(
    likelihood: &dyn Likelihood,
    eta: &[f64],
    patterns: &[Vec<f64>; 2],
) -> Result<Vec<[f64; 5]>> {
    let (slopes, k) =
        (slopes_at(likelihood, eta, Removal::default())?, likelihood.structure().predictors);
    let falls = |pattern: &Vec<f64>| -> Result<Vec<f64>> {
        let moved: Vec<f64> = eta.iter().zip(pattern).map(|(eta, x)| eta + STEP * x).collect();
        let there = slopes_at(likelihood, &moved, Removal::default())?;
        Ok(slopes.iter().zip(there).map(|(here, there)| (here - there) / STEP).collect())
    };
    let ([one, other], first, second) = (patterns, falls(&patterns[0])?, falls(&patterns[1])?);
    let pairs = [(one, &slopes), (other, &slopes), (one, &first), (one, &second), (other, &second)];
    let of_row = |row: usize| pairs.map(|(a, b)| dot(&a[k * row..][..k], &b[k * row..][..k]));
    Ok((0..likelihood.rows()).map(of_row).collect())
}

/// The variances of the intercepts and the slopes that explain the products of different rows'
/// scores within `clusters`. Rows that are not independent are held to their information instead.
fn components(moments: &[[f64; 5]], clusters: &Units, are_independent: bool) -> [f64; 2] {
    let (mut crossed, mut scale) = ([0.0; 5], 0.0);
    for cluster in 0..clusters.count() {
        let own = || clusters.rows(&cluster).iter().map(|&row| moments[row]);
        let sums = [0, 1, 2, 3, 4].map(|j| own().map(|row| row[j]).sum::<f64>());
        let expected = [sums[2], sums[4], 0.0, 0.0, 0.0];
        for j in 0..5 {
            let squares: f64 = own().map(|row| row[j] * row[j]).sum();
            crossed[j] += sums[j] * sums[j] - if are_independent { squares } else { expected[j] };
        }
        scale += sums[2].powi(2) + sums[4].powi(2);
    }
    let [first, second, a, both, b] = crossed;
    let alone = |excess: f64, information: f64| match information > DISTINCT * scale {
        true => (excess / information).max(0.0),
        false => 0.0,
    };
    let determinant = a * b - both * both;
    let joint = [b * first - both * second, a * second - both * first].map(|x| x / determinant);
    if !(a.min(b) > DISTINCT * scale && determinant > DISTINCT * a * b) || joint[0] < 0.0 {
        [0.0, alone(second, b)]
    } else if joint[1] < 0.0 {
        [alone(first, a), 0.0]
    } else {
        joint
    }
}

impl<'a> Draws<'a> {
    /// With this `dispersion`, and dependence in each way of `clustering` for a target with this
    /// `gradient`.
    pub fn new(
        fit: &'a Fit,
        dispersion: f64,
        clusterings: &'a [Units],
        gradient: &[f64],
    ) -> Result<Self> {
        let values =
            fit.model().equations.fitted_values().ok_or(Error::Undefined(NO_DISTRIBUTION))?;
        let mut draws = Self {
            model: fit.model(),
            values,
            patterns: Default::default(),
            ways: Vec::new(),
            dispersion,
        };
        draws.draw(0)?;
        if clusterings.is_empty() {
            return Ok(draws);
        }
        let (parts, origin) = (values.regression(), vec![0.0; gradient.len()]);
        let at = parts.predictor.at(&origin, Depth::Gradient)?;
        let mut along: Vec<f64> = at.rows().iter().map(|row| dot(row, gradient)).collect();
        let typical = norm(&along) / (along.len() as f64).sqrt();
        along.iter_mut().for_each(|x| *x /= typical);
        draws.patterns = [vec![1.0; along.len()], along];
        let (moments, structure) =
            (moments(parts.likelihood, &at.eta, &draws.patterns)?, parts.likelihood.structure());
        let rows = (0..fit.rows()).filter(|&row| fit.model().counts(row)).count() as f64;
        let mean = [2, 4].map(|j| moments.iter().map(|row| row[j]).sum::<f64>() / rows);
        for clusters in clusterings {
            let variances = components(&moments, clusters, structure.independent_rows);
            draws.ways.push((clusters, variances.map(f64::sqrt)));
            // An estimated dispersion holds these too. A family whose own is known does not use it.
            draws.dispersion -= dot(&variances, &mean);
        }
        draws.dispersion = draws.dispersion.max(LEAST_OWN * dispersion);
        Ok(draws)
    }

    /// The equations of one data set.
    fn draw(&self, seed: u64) -> Result<BoxedEquations<'a>> {
        let (rng, mut shifts) =
            (&mut Pcg64::seed_from_u64(seed), vec![0.0; self.patterns[0].len()]);
        let k = self.values.regression().likelihood.structure().predictors;
        for (clusters, deviations) in &self.ways {
            for cluster in 0..clusters.count() {
                let effects = deviations.map(|x| x * rng.sample::<f64, _>(StandardNormal));
                for index in clusters.rows(&cluster).iter().flat_map(|row| k * row..k * (row + 1)) {
                    shifts[index] +=
                        dot(&effects, &[self.patterns[0][index], self.patterns[1][index]]);
                }
            }
        }
        self.values.simulate(&shifts, self.dispersion, rng)
    }

    /// Of this many `tries`, the data set whose score at the real estimate is least.
    pub fn nearest(&self, seed: u64, tries: usize) -> Result<BoxedEquations<'a>> {
        let mut best = (f64::INFINITY, None);
        for seed in seeds(seed, tries) {
            let drawn = self.draw(seed)?;
            let length = Model { equations: &*drawn, ..self.model }.evaluate_origin()?.score.norm();
            if best.1.is_none() || length < best.0 {
                best = (length, Some(drawn));
            }
        }
        best.1.ok_or(Error::Undefined(NO_DISTRIBUTION))
    }
}
