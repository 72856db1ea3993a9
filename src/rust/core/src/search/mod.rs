//! Searches over groups of units, and simulation from the fitted model.

mod combinations;
mod draws;
pub mod envelope;
mod refit;
pub mod reversal;
pub mod subsets;

#[cfg(test)]
mod tests;
