//! A polynomial that stands in for the sums of all the data near their solution.
//!
//! Its error is *measured*, by real passes in many directions, and is no proof.

use super::newton::NewtonModel;
use super::system::{Iterate, System};
use crate::clustered::Extent;
use crate::error::Result;
use crate::kernel::interpolation::{node_count, nodes, Interpolant};
use crate::kernel::probe::Prober;
use crate::kernel::{largest, map_each, whitener, Matrix, Vector};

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
pub struct ExpansionPoint<'a> {
    pub system: System<'a>,
    pub solution: &'a Iterate,
    pub newton: &'a NewtonModel<'a>,
    pub extent: Extent,
    pub tolerance: f64,
}

pub struct InterpolatedSums {
    polynomial: Interpolant,
    degree: usize,
    origin: Vector,
    /// Takes a change in the unknowns to steps of the grid.
    to_grid: Matrix,
    /// In standard errors, how far from the solution it can be believed.
    pub radius: f64,
}

impl ExpansionPoint<'_> {
    /// The error of `rough` against `real`, in standard errors, and that of its covariance.
    fn errors(&self, rough: Option<Iterate>, real: &Iterate, extent: Extent) -> Option<(f64, f64)> {
        let (clusters, rough) = (self.system.clusters, rough?);
        let mut error =
            self.newton.length_of_error(&(&rough.values.gradient - &real.values.gradient));
        let [rough, real] =
            [&rough, real].map(|at| clusters.report(at.point.as_slice(), extent, &at.sums));
        let (rough, real) = (rough?, real?);
        let Some((found, truth)) = rough.covariance.zip(real.covariance) else {
            return Some((error, 0.0));
        };
        // Coefficients that are profiled out have errors of their own.
        let map = &clusters.data().map;
        let spread = map * truth.diagonal().map(f64::sqrt);
        error += (rough.estimate.point - real.estimate.point).norm() / spread.norm()
            * (map.ncols() as f64).sqrt();
        // A robust covariance may be singular.
        let ridge = Matrix::identity(truth.nrows(), truth.nrows()) * (1e-6 * truth.amax());
        let root = whitener(&truth + ridge)?;
        Some((error, (root.tr_mul(&(found - truth)) * root).norm()))
    }

    /// The greatest error of the `interpolated` sums at this `radius`, over that allowed.
    fn excess(&self, interpolated: &InterpolatedSums, prober: &Prober, radius: f64) -> Result<f64> {
        let (system, origin) = (self.system, &self.solution.point);
        let probe = |along: &[Vector]| {
            let direction = &self.newton.scale.axes * &along[0];
            let ahead = origin + &direction * (radius / self.newton.length(&direction));
            let point = system.unknowns().cone.project(&ahead);
            let rough = interpolated.at(&point, system.clusters.width(self.extent));
            let rough = system.complete(&point, self.extent, rough);
            let real = system.at(&point, self.extent)?;
            let errors = real.and_then(|real| self.errors(rough, &real, self.extent));
            let (estimate, covariance) = errors.unwrap_or((f64::INFINITY, 0.0));
            Ok(vec![[
                estimate / (PROBE_SHARE * self.tolerance * radius) + covariance / COVARIANCE_ERROR
            ]])
        };
        Ok(prober.worst(system.control, 1, probe)?[0])
    }

    /// The polynomial of this `degree`, on a grid whose steps have this `length`.
    fn interpolate(&self, degree: usize, length: f64) -> Result<Option<InterpolatedSums>> {
        let (clusters, origin) = (self.system.clusters, &self.solution.point);
        let mut grid = &self.newton.scale.axes * clusters.unknowns().cone.inward();
        for mut step in grid.column_iter_mut() {
            step *= length / self.newton.length(&step.clone_owned());
        }
        let nodes = nodes(origin.len(), degree);
        let values = map_each(self.system.control, &nodes, |node| {
            let point = node.iter().fold(origin.clone(), |point, &axis| point + grid.column(axis));
            Ok(clusters.total(point.as_slice(), self.extent))
        })?;
        Ok(grid.try_inverse().map(|to_grid| InterpolatedSums {
            polynomial: Interpolant::new(&nodes, values.concat()),
            origin: origin.clone(),
            radius: 0.0,
            degree,
            to_grid,
        }))
    }

    /// The polynomial that pays best for this many `units`, given the first `steps` of a sample.
    pub fn plan(&self, steps: &[Vector], units: usize) -> Result<Option<InterpolatedSums>> {
        let lengths: Vec<f64> = steps.iter().map(|step| self.newton.length(step)).collect();
        let (longest, d) = (largest(&lengths, LONGEST), self.solution.point.len());
        // Without unknowns, the sums are constant.
        let Some(&first) = longest.first().filter(|_| d > 0) else { return Ok(None) };
        // If the sample is all there is, no step is longer.
        let covering = lengths[first].max(1e-6) * if steps.len() < units { 2.0 } else { 1.2 };
        let longest = longest.iter().filter(|&&k| lengths[k] > 0.0);
        let prober =
            Prober::new(d, RANDOM, longest.map(|&k| &self.newton.scale.inverse * &steps[k]));
        let (mut best, mut hope) = (None::<InterpolatedSums>, covering);
        for degree in DEGREES {
            let radius = best.as_ref().map_or(0.0, |best| best.radius);
            let beyond = lengths.iter().filter(|&&length| 1.1 * length >= radius).count();
            let saving = PASSES * (units * beyond) as f64 / lengths.len() as f64;
            let (count, width) = (node_count(d, degree), self.system.clusters.width(self.extent));
            if count + 2.0 * prober.count() as f64 > saving || count * width as f64 > LARGEST {
                break;
            }
            // Shorter steps would magnify rounding, and longer ones the terms that are left out.
            let length = hope / (degree as f64 * (d as f64).powf(0.25));
            let Some(mut found) = self.interpolate(degree, length)? else { break };
            let mut trial = (2.0 * hope).min(covering);
            for attempt in 0..3 {
                let excess = self.excess(&found, &prober, trial)?.clamp(1e-12, 1e12);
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

    /// Whether `interpolated` can be believed `at` a solution of a `system` that uses it.
    ///
    /// The terms of its top degree show how fast it converges in this very direction.
    pub fn is_reliable(
        &self,
        interpolated: &InterpolatedSums,
        system: System,
        at: &Iterate,
    ) -> bool {
        let length = self.newton.length(&(&at.point - &interpolated.origin));
        let is_converging = || {
            let grid = &interpolated.to_grid * (&at.point - &interpolated.origin);
            let sums = interpolated.polynomial.roughly_at(grid.as_slice(), at.sums.len());
            let degree = interpolated.degree as f64;
            system.complete(&at.point, Extent::Estimate, sums).is_some_and(|rough| {
                let top =
                    self.newton.length_of_error(&(rough.values.gradient - &at.values.gradient));
                top <= self.tolerance.powf(1.0 - degree.recip()) * length + 1e-10
            })
        };
        length <= interpolated.radius && is_converging()
    }
}

impl InterpolatedSums {
    /// The first `width` sums.
    pub fn at(&self, point: &Vector, width: usize) -> Vec<f64> {
        self.polynomial.at((&self.to_grid * (point - &self.origin)).as_slice(), width)
    }
}
