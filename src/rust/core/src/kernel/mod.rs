//! Arithmetic and scheduling that know nothing of statistics.

pub(crate) mod blocks;
pub(crate) mod cone;
pub mod control;
pub(crate) mod dispatch;
pub(crate) mod interpolation;
pub(crate) mod jet;
pub(crate) mod lanes;
mod narrow;
pub(crate) mod powers;
pub(crate) mod products;
pub(crate) mod qr;
pub(crate) mod quadrature;
pub(crate) mod range_sums;
pub(crate) mod ranking;
pub(crate) mod spectral;
pub mod triangle;
pub(crate) mod vector_math;

/// A small dense matrix, p by p or so.
pub type Matrix = nalgebra::DMatrix<f64>;
/// A small dense vector, of length p or so.
pub type Vector = nalgebra::DVector<f64>;
