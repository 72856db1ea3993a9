//! Symmetric matrices stored as their lower triangle, row after row, and those that depend linearly
//! on a point.

use super::blocks::{cut, BLOCK};
use super::narrow::with_width;
use super::products::{add_matrix_product, Rows};
use super::vectors::{add_scaled, dot};
use super::Matrix;

/// About how many numbers to hold for one matrix product, so that they stay in cache.
const IN_CACHE: usize = 40_000;

/// The number of entries.
pub fn triangle_size(p: usize) -> usize {
    p * (p + 1) / 2
}

#[inline(always)]
fn square<const WIDTH: usize>(triangle: &mut [f64], scale: f64, a: &[f64]) {
    let width = if WIDTH == 0 { a.len() } else { WIDTH };
    let (triangle, a) = (&mut triangle[..triangle_size(width)], &a[..width]);
    for j in 0..width {
        add_scaled(&mut triangle[triangle_size(j)..][..=j], scale * a[j], &a[..=j]);
    }
}

/// `triangle += scale * a a'`.
pub fn add_square(triangle: &mut [f64], scale: f64, a: &[f64]) {
    with_width!(a.len(), square(triangle, scale, a));
}

/// `triangle += scale * (a b' + b a')`.
pub fn add_crossed(triangle: &mut [f64], scale: f64, a: &[f64], b: &[f64]) {
    for j in 0..a.len() {
        add_scaled(&mut triangle[triangle_size(j)..], scale * a[j], &b[..=j]);
        add_scaled(&mut triangle[triangle_size(j)..], scale * b[j], &a[..=j]);
    }
}

#[inline(always)]
fn product<const WIDTH: usize>(out: &mut [f64], scale: f64, triangle: &[f64], a: &[f64]) {
    let width = if WIDTH == 0 { a.len() } else { WIDTH };
    let (out, triangle, a) = (&mut out[..width], &triangle[..triangle_size(width)], &a[..width]);
    for j in 0..width {
        let row = &triangle[triangle_size(j)..][..=j];
        out[j] += scale * dot(row, a);
        add_scaled(out, scale * a[j], &row[..j]);
    }
}

/// `out += scale * triangle * a`.
pub fn add_product(out: &mut [f64], scale: f64, triangle: &[f64], a: &[f64]) {
    with_width!(a.len(), product(out, scale, triangle, a));
}

/// Summed in four lanes.
#[inline(always)]
fn absolute_sum(values: &[f64]) -> f64 {
    let (fours, mut lanes) = (values.chunks_exact(4), [0.0; 4]);
    let tail: f64 = fours.remainder().iter().map(|x| x.abs()).sum();
    fours.for_each(|four| (0..4).for_each(|k| lanes[k] += four[k].abs()));
    lanes.iter().sum::<f64>() + tail
}

#[inline(always)]
fn row_sums<const WIDTH: usize>(triangle: &[f64], p: usize) -> f64 {
    let width = if WIDTH == 0 { p } else { WIDTH };
    let (mut fixed, mut allocated) = ([0.0; WIDTH], Vec::new());
    allocated.resize(width - WIDTH, 0.0);
    let sums = if WIDTH == 0 { &mut allocated[..] } else { &mut fixed[..] };
    for j in 0..width {
        let row = &triangle[triangle_size(j)..][..=j];
        sums[..j].iter_mut().zip(row).for_each(|(sum, x)| *sum += x.abs());
        sums[j] = absolute_sum(row);
    }
    sums.iter().copied().fold(0.0, f64::max)
}

/// The greatest sum of the sizes in a row, which bounds every eigenvalue.
pub fn largest_row_sum(triangle: &[f64], p: usize) -> f64 {
    with_width!(p, row_sums(triangle, p))
}

/// The sum of the diagonal.
pub fn trace(triangle: &[f64], p: usize) -> f64 {
    (0..p).map(|j| triangle[triangle_size(j) + j]).sum()
}

/// The whole matrix.
pub fn unpack(triangle: &[f64], p: usize) -> Matrix {
    let mut matrix = Matrix::zeros(p, p);
    let entries = matrix.as_mut_slice();
    for j in 0..p {
        for (k, &entry) in triangle[triangle_size(j)..][..=j].iter().enumerate() {
            (entries[j * p + k], entries[k * p + j]) = (entry, entry);
        }
    }
    matrix
}

/// The triangle of a matrix.
pub fn pack(matrix: &Matrix) -> Vec<f64> {
    let mut triangle = Vec::with_capacity(triangle_size(matrix.nrows()));
    for (j, row) in matrix.row_iter().enumerate() {
        triangle.extend(row.iter().take(j + 1));
    }
    triangle
}

/// A symmetric matrix that is linear in a point `t`, and 0 at 0.
#[derive(Clone)]
pub struct LinearMatrix {
    /// The gradient of each entry of the triangle.
    gradients: Vec<f64>,
    p: usize,
}

impl LinearMatrix {
    /// The matrix that is 0 everywhere.
    pub fn zero(p: usize) -> Self {
        Self { gradients: vec![0.0; triangle_size(p) * p], p }
    }

    /// Adds `(rate . t) * triangle` for each pair of their rows.
    pub fn add_terms(&mut self, triangles: Rows, rates: Rows) {
        add_matrix_product(&mut self.gradients, triangles.view().t(), rates.view());
    }

    /// Adds `(rate . t) * u u'` for each pair of a direction `u` and a rate.
    pub fn add_squares(&mut self, directions: Rows, rates: Rows) {
        let size = triangle_size(self.p);
        for some in cut(0..rates.count(), (IN_CACHE / size).clamp(32, BLOCK)) {
            let mut squares = vec![0.0; some.len() * size];
            for (square, u) in
                squares.chunks_exact_mut(size).zip(directions.part(some.clone()).iter())
            {
                add_square(square, 1.0, u);
            }
            self.add_terms(Rows::new(&squares, size), rates.part(some));
        }
    }

    /// The gradient of each entry of the triangle, one after another.
    pub fn gradients(&self) -> &[f64] {
        &self.gradients
    }

    /// Adds another.
    pub fn add(&mut self, other: &Self) {
        add_scaled(&mut self.gradients, 1.0, &other.gradients);
    }

    /// The one with the same cubic form `t' M(t) t` that is the derivative of a Hessian.
    pub fn symmetrized(&self) -> Self {
        let (p, mut gradients) = (self.p, Vec::with_capacity(self.gradients.len()));
        let at = |j: usize, k: usize, l: usize| {
            self.gradients[(triangle_size(j.max(k)) + j.min(k)) * p + l]
        };
        for (j, k) in (0..p).flat_map(|j| (0..=j).map(move |k| (j, k))) {
            gradients.extend((0..p).map(|l| (at(j, k, l) + at(j, l, k) + at(k, l, j)) / 3.0));
        }
        Self { gradients, p }
    }

    /// Gives `visit` the position of each of `points`, and the triangle there.
    pub fn each(&self, points: Rows, mut visit: impl FnMut(usize, &[f64])) {
        let size = triangle_size(self.p);
        for some in cut(0..points.count(), (IN_CACHE / size).clamp(16, BLOCK)) {
            let mut triangles = vec![0.0; some.len() * size];
            Rows::new(&self.gradients, self.p)
                .add_products(points.part(some.clone()), &mut triangles);
            some.zip(triangles.chunks_exact(size)).for_each(|(k, triangle)| visit(k, triangle));
        }
    }
}
