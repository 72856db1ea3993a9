//! Measures how far an approximation is from the truth, where no bound is known.
//!
//! The error is found in many directions. That is a check and not a proof.

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64;

use super::blocks::map_each;
use super::control::Control;
use super::Vector;
use crate::error::Result;

/// Allows for a greater error in some direction that was not probed.
pub const ALLOWANCE: f64 = 4.0;

/// The directions in which errors are measured, each both ways.
pub struct Prober {
    directions: Vec<Vector>,
}

/// One of `p` axes.
pub fn axis(p: usize, j: usize) -> Vector {
    Vector::from_fn(p, |k, _| f64::from(k == j))
}

/// The points at this `length` along each of `directions`, and against it.
pub fn both_ways(directions: impl Iterator<Item = Vector>, length: f64) -> Vec<Vector> {
    directions.flat_map(|direction| [&direction * length, &direction * -length]).collect()
}

/// The greatest of some errors. NaN, unlike in `f64::max`, counts as infinite.
pub fn greatest(errors: impl Iterator<Item = f64>) -> f64 {
    errors.fold(0.0, |top, x| if x.is_nan() { f64::INFINITY } else { top.max(x) })
}

impl Prober {
    /// The `p` axes, some `random` directions that are the same on every run, and any `others`.
    pub fn new(p: usize, random: usize, others: impl Iterator<Item = Vector>) -> Self {
        Self::along(p, random, (0..p).map(|j| axis(p, j)).chain(others))
    }

    /// The same without the axes, for probes that are slow.
    pub fn along(p: usize, random: usize, others: impl Iterator<Item = Vector>) -> Self {
        let mut rng = Pcg64::seed_from_u64(1);
        let drawn = (0..random).map(|_| Vector::from_fn(p, |_, _| rng.sample(StandardNormal)));
        let all = drawn.chain(others);
        Self { directions: both_ways(all.map(|direction| direction.normalize()), 1.0) }
    }

    /// The number of probes.
    pub fn count(&self) -> usize {
        self.directions.len()
    }

    /// The greatest error of each of `N` kinds. `errors` takes up to `batch` directions of length
    /// 1.
    pub fn worst<const N: usize>(
        &self,
        control: &Control,
        batch: usize,
        errors: impl Fn(&[Vector]) -> Result<Vec<[f64; N]>> + Sync,
    ) -> Result<[f64; N]> {
        let batches: Vec<&[Vector]> = self.directions.chunks(batch).collect();
        let found = map_each(control, &batches, |directions| errors(directions))?.concat();
        Ok(std::array::from_fn(|kind| greatest(found.iter().map(|errors| errors[kind]))))
    }
}
