//! A polynomial that stands in for the sums of all the data near their solution.
//!
//! Its error is *measured*, by real passes in many directions, and is no proof.

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64;

use super::local::Local;
use super::system::{At, System};
use crate::error::Result;
use crate::kernel::blocks::map_each;
use crate::kernel::interpolation::{node_count, nodes, Interpolant};
use crate::kernel::ranking::largest;
use crate::kernel::spectral::whitener;
use crate::kernel::{Matrix, Vector};
use crate::model::clustered::Depth;

const DEGREES: std::ops::RangeInclusive<usize> = 2..=7;
/// The most numbers in the polynomial.
const LARGEST: f64 = 8e6;
/// The share of the tolerance that a probe's error may take. The rest allows for a direction that
/// was not probed, for the curvature that a unit takes away, and for the last step.
const PROBE_SHARE: f64 = 0.06;
/// The relative error allowed in a covariance, in any direction.
const COVARIANCE_ERROR: f64 = 1e-5;
/// How many of the longest steps are probed, and how many random directions.
const LONGEST: usize = 6;
const RANDOM: usize = 6;
/// About how many passes a unit takes if the polynomial will not do.
const PASSES: f64 = 3.0;

/// The equations of all the data at their solution, and what is asked of a stand-in for them.
#[derive(Clone, Copy)]
pub struct Anchor<'a> {
    pub system: System<'a>,
    pub solution: &'a At,
    pub local: &'a Local<'a>,
    pub depth: Depth,
    pub tolerance: f64,
}

pub struct Surrogate {
    polynomial: Interpolant,
    degree: usize,
    origin: Vector,
    /// Takes a change in the unknowns to steps of the grid.
    to_grid: Matrix,
    /// In standard errors, how far from the solution it can be believed.
    pub radius: f64,
}

impl Anchor<'_> {
    /// The error of `rough` against `real`, in standard errors, and that of its covariance.
    fn errors(&self, rough: Option<At>, real: &At, depth: Depth) -> Option<(f64, f64)> {
        let (study, rough) = (self.system.study, rough?);
        let mut error =
            self.local.length_of_error(&(&rough.equated.gradient - &real.equated.gradient));
        let [rough, real] =
            [&rough, real].map(|at| study.report(at.point.as_slice(), depth, &at.sums));
        let (rough, real) = (rough?, real?);
        let Some((found, truth)) = rough.covariance.zip(real.covariance) else {
            return Some((error, 0.0));
        };
        // Coefficients that are profiled out have errors of their own.
        let map = &study.cut().map;
        let spread = map * truth.diagonal().map(f64::sqrt);
        error += (rough.estimate.point - real.estimate.point).norm() / spread.norm()
            * (map.ncols() as f64).sqrt();
        // A robust covariance may be singular.
        let ridge = Matrix::identity(truth.nrows(), truth.nrows()) * (1e-6 * truth.amax());
        let root = whitener(&truth + ridge)?;
        Some((error, (root.tr_mul(&(found - truth)) * root).norm()))
    }

    /// The greatest error of `surrogate` at this `radius` along `directions`, over that allowed.
    fn excess(&self, surrogate: &Surrogate, directions: &[Vector], radius: f64) -> Result<f64> {
        let (system, origin) = (self.system, &self.solution.point);
        let probe = |direction: &Vector| {
            let ahead = origin + direction * (radius / self.local.length(direction));
            let point = system.unknowns().cone.project(&ahead);
            let rough = surrogate.at(&point, system.study.width(self.depth));
            let rough = system.complete(&point, self.depth, rough);
            let real = system.at(&point, self.depth)?;
            let errors = real.and_then(|real| self.errors(rough, &real, self.depth));
            Ok(errors.map_or(f64::INFINITY, |(estimate, covariance)| {
                estimate / (PROBE_SHARE * self.tolerance * radius) + covariance / COVARIANCE_ERROR
            }))
        };
        let excesses = map_each(system.control, directions, probe)?;
        Ok(excesses
            .into_iter()
            .fold(0.0, |top, x| if x.is_nan() { f64::INFINITY } else { x.max(top) }))
    }

    /// The polynomial of this `degree`, on a grid whose steps have this `length`.
    fn interpolate(&self, degree: usize, length: f64) -> Result<Option<Surrogate>> {
        let (study, origin) = (self.system.study, &self.solution.point);
        let mut grid = &self.local.frame.axes * study.unknowns().cone.inward();
        for mut step in grid.column_iter_mut() {
            step *= length / self.local.length(&step.clone_owned());
        }
        let nodes = nodes(origin.len(), degree);
        let values = map_each(self.system.control, &nodes, |node| {
            let point = node.iter().fold(origin.clone(), |point, &axis| point + grid.column(axis));
            Ok(study.total(point.as_slice(), self.depth))
        })?;
        Ok(grid.try_inverse().map(|to_grid| Surrogate {
            polynomial: Interpolant::new(&nodes, values.concat()),
            origin: origin.clone(),
            radius: 0.0,
            degree,
            to_grid,
        }))
    }

    /// The longest of `steps`, the axes and some fixed random directions, each both ways.
    fn directions(&self, steps: &[Vector], lengths: &[f64]) -> Vec<Vector> {
        let (axes, mut rng) = (&self.local.frame.axes, Pcg64::seed_from_u64(1));
        let drawn = (0..RANDOM)
            .map(|_| axes * Vector::from_fn(axes.nrows(), |_, _| rng.sample(StandardNormal)));
        let longest = largest(lengths, LONGEST).into_iter().filter(|&k| lengths[k] > 0.0);
        let all = longest.map(|k| steps[k].clone()).chain(drawn);
        all.chain(axes.column_iter().map(|axis| axis.into_owned())).flat_map(|x| [-&x, x]).collect()
    }

    /// The polynomial that pays best for this many `units`, given the first `steps` of a sample.
    pub fn plan(&self, steps: &[Vector], units: usize) -> Result<Option<Surrogate>> {
        let lengths: Vec<f64> = steps.iter().map(|step| self.local.length(step)).collect();
        let Some(&first) = largest(&lengths, 1).first() else { return Ok(None) };
        // If the sample is all there is, no step is longer.
        let covering = lengths[first].max(1e-6) * if steps.len() < units { 2.0 } else { 1.2 };
        let (directions, d) = (self.directions(steps, &lengths), self.solution.point.len());
        let (mut best, mut hope) = (None::<Surrogate>, covering);
        for degree in DEGREES {
            let radius = best.as_ref().map_or(0.0, |best| best.radius);
            let beyond = lengths.iter().filter(|&&length| 1.1 * length >= radius).count();
            let saving = PASSES * (units * beyond) as f64 / lengths.len() as f64;
            let (count, width) = (node_count(d, degree), self.system.study.width(self.depth));
            if count + 2.0 * directions.len() as f64 > saving || count * width as f64 > LARGEST {
                break;
            }
            // Shorter steps would magnify rounding, and longer ones the terms that are left out.
            let length = hope / (degree as f64 * (d as f64).powf(0.25));
            let Some(mut found) = self.interpolate(degree, length)? else { break };
            let mut trial = (2.0 * hope).min(covering);
            for attempt in 0..3 {
                let excess = self.excess(&found, &directions, trial)?.clamp(1e-12, 1e12);
                // The relative error grows as this power of the radius.
                let (allowed, power) = (PROBE_SHARE * self.tolerance, degree as f64);
                if attempt == 0 {
                    let bend = trial / (excess * allowed).powf(power.recip());
                    hope = (bend * allowed.powf((power + 1.0).recip())).min(covering);
                }
                if excess <= 1.0 {
                    found.radius = trial;
                    break;
                }
                trial *= 0.75 * excess.powf(-power.recip());
                if trial < length {
                    break;
                }
            }
            best = Some(best.filter(|best| best.radius > found.radius).unwrap_or(found));
        }
        Ok(best)
    }

    /// Whether `surrogate` can be believed `at` a solution of a `system` that uses it.
    ///
    /// The terms of its top degree show how fast it converges in this very direction.
    pub fn believes(&self, surrogate: &Surrogate, system: System, at: &At) -> bool {
        let length = self.local.length(&(&at.point - &surrogate.origin));
        let is_converging = || {
            let grid = &surrogate.to_grid * (&at.point - &surrogate.origin);
            let sums = surrogate.polynomial.roughly_at(grid.as_slice(), at.sums.len());
            let degree = surrogate.degree as f64;
            system.complete(&at.point, Depth::Estimate, sums).is_some_and(|rough| {
                let top =
                    self.local.length_of_error(&(rough.equated.gradient - &at.equated.gradient));
                top <= self.tolerance.powf(1.0 - degree.recip()) * length + 1e-10
            })
        };
        length <= surrogate.radius && is_converging()
    }
}

impl Surrogate {
    /// The first `width` sums.
    pub fn at(&self, point: &Vector, width: usize) -> Vec<f64> {
        self.polynomial.at((&self.to_grid * (point - &self.origin)).as_slice(), width)
    }
}
