//! Searches over groups of units, and simulation from the fitted model.

pub mod envelope;
mod partial;
mod refit;
pub mod reversal;
pub mod subsets;
