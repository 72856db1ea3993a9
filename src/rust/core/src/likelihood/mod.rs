//! The likelihoods, each with any series that is known for it.

pub mod correlated;
pub mod cox;
pub mod glm;
pub mod independent;
pub mod strata;

#[cfg(test)]
mod tests;
