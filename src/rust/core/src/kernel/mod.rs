//! Arithmetic and scheduling that know nothing of statistics.
//!
//! What most of the crate uses is named here. The rest is reached through its module.

mod blocks;
pub(crate) mod cone;
mod control;
pub(crate) mod dispatch;
pub(crate) mod interpolation;
pub(crate) mod jet;
pub(crate) mod lanes;
mod narrow;
pub(crate) mod powers;
pub(crate) mod probe;
mod products;
pub(crate) mod qr;
pub(crate) mod quadrature;
pub(crate) mod range_sums;
mod ranking;
mod spectral;
pub mod triangle;
pub(crate) mod vector_math;
mod vectors;
mod work;

pub(crate) use self::blocks::{accurate_sums, cut, map_batches, map_each, map_spans, BLOCK, PARTS};
pub use self::control::{with_threads, Callback, Control};
pub(crate) use self::products::{
    add_matrix_product, add_outer, crossed, map_in_place, product, view_mut, Rows,
};
pub(crate) use self::ranking::{distinct, falling_order, largest};
pub(crate) use self::spectral::{
    inverse_from, least_eigenvalue, partial_whitener, sorted_eigen, sorted_singular, whiten_block,
    whitener, whitener_by_halves,
};
pub(crate) use self::vectors::{add_scaled, dot, norm};
pub use self::work::Work;

/// A small dense matrix, p by p or so.
pub type Matrix = nalgebra::DMatrix<f64>;
/// A small dense vector, of length p or so.
pub type Vector = nalgebra::DVector<f64>;
