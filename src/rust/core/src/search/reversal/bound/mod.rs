//! Proofs that no small set of units overturns the sign or the test of a linear target.
//!
//! In least squares, removing the rows `T` takes `z' (I - H)^-1 r` from the estimate, where
//! `z = A c`, `H = A A'`, and all three are cut down to `T`. docs/mathematics.md derives the bounds
//! on that, on the standard error, and on what a glm adds to both.

mod arrays;
mod boxes;
mod cells;
mod counts;
mod curved;
mod form;
mod knapsack;
pub mod levels;
mod line;
mod linear;
pub mod nested;
pub mod prover;
mod region;
mod relaxation;
mod scores;
mod subset_sums;
mod tables;
#[cfg(test)]
mod tests;

use super::first_order::FirstOrder;
use crate::kernel::Vector;

/// A target that is scaled so that its gradient has length 1, and so that it is positive.
pub struct Flip<'a> {
    pub tangent: &'a FirstOrder,
    pub gradient: Vector,
    /// How much must be taken from it.
    pub distance: f64,
}

impl<'a> Flip<'a> {
    pub fn new(tangent: &'a FirstOrder, estimate: f64) -> Self {
        let length = tangent.gradient.norm();
        let gradient = &tangent.gradient * (estimate.signum() / length);
        Self { tangent, gradient, distance: estimate.abs() / length }
    }
}
