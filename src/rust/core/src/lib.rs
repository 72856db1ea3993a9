//! Influence diagnostics from the geometric hat matrix.
//!
//! A model is a set of estimating equations. Where their information is the identity, deleting a
//! unit with score `u` and information `I_k` moves the estimate by about `(I - I_k)^-1 u`. For a
//! model with a whitened Jacobian `A`, that is `A_k' (I - H_k)^-1 z_k` with `H = A A'`.
//!
//! The modules are listed in layers, and each uses only those above it.

pub mod error;

pub mod kernel;

pub mod status;

pub mod table;

pub mod units;

pub mod predictor;

pub mod interface;

pub mod effects;

pub mod likelihood;

pub mod equations;

pub mod clustered;

pub mod panel;

mod estimate;

pub mod fit;

pub mod geometry;

pub mod inference;

mod series;

pub mod description;

pub mod deletion;

pub mod search;

#[cfg(test)]
mod tests;
