//! The two kinds of estimating equations: a likelihood of a predictor, and the caller's own.

pub mod external;
pub mod regression;
mod standardized;

#[cfg(test)]
mod tests;
