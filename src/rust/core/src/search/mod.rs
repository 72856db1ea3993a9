//! Searches over groups of units, and simulation from the fitted model.

pub mod envelope;
pub mod reversal;
pub mod subsets;
mod survey;
