//! Influence diagnostics from the geometric hat matrix.
//!
//! At its estimate a model has a whitened Jacobian `A` and whitened residuals `z`. Deleting a block
//! of rows `k` moves the estimate by about `(A'A)^-1 A_k' (I - H_k)^-1 z_k`, where
//! `H = A (A'A)^-1 A'`. A [`model::Fit`] works in coordinates with `A'A = I`; the other modules
//! build every measure on it.

pub mod deletion;
pub mod error;
pub mod estimate;
pub mod geometry;
pub mod kernel;
pub mod model;
pub mod search;
pub mod status;
pub mod table;
pub mod units;
