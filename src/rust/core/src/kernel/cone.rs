//! Vectors that hold some free numbers and then some positive semidefinite matrices.
//!
//! A matrix is stored as its lower triangle, row after row, with `sqrt 2` on the entries off the
//! diagonal. Inner products of vectors are then those of the matrices.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2};

use super::spectral::sorted_eigen;
use super::triangle::triangle_size;
use super::{Matrix, Vector};

/// A smaller eigenvalue is 0.
const NULL: f64 = 1e-11;
/// And so is a smaller slope.
const LEVEL: f64 = 1e-7;
const MOST_STEPS: usize = 200;

/// The row and the column of each stored entry.
pub fn pairs(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(|a| (0..=a).map(move |b| (a, b)))
}

/// The stored entries of a symmetric matrix.
pub fn entries(matrix: &Matrix) -> Vec<f64> {
    pairs(matrix.nrows()).map(|(a, b)| matrix[(a, b)] * if a == b { 1.0 } else { SQRT_2 }).collect()
}

/// The matrix of the first stored entries.
pub fn symmetric(entries: &[f64], size: usize) -> Matrix {
    Matrix::from_fn(size, size, |a, b| {
        entries[triangle_size(a.max(b)) + a.min(b)] * if a == b { 1.0 } else { FRAC_1_SQRT_2 }
    })
}

/// The map of the entries that takes `X` to `T X T'`.
fn congruence(t: &Matrix) -> Matrix {
    let column = |(a, b): (usize, usize)| {
        let half = t.column(a) * t.column(b).transpose() * if a == b { 0.5 } else { FRAC_1_SQRT_2 };
        entries(&(&half + half.transpose()))
    };
    let size = triangle_size(t.nrows());
    Matrix::from_iterator(size, size, pairs(t.nrows()).flat_map(column))
}

/// The matrices of the same ranks as some point, near that point.
pub struct Face {
    /// Orthonormal directions along it.
    pub tangent: Matrix,
    /// Orthonormal directions that raise a rank.
    pub normal: Matrix,
    /// What its bending adds to the Hessian of a function with a given gradient.
    pub curvature: Matrix,
}

/// The layout of the vectors.
#[derive(Debug, Clone)]
pub struct Cone {
    /// The number of free entries.
    pub free: usize,
    /// The order of each matrix.
    pub blocks: Vec<usize>,
}

impl Cone {
    /// The length of a vector.
    pub fn dimension(&self) -> usize {
        self.free + self.blocks.iter().map(|&size| triangle_size(size)).sum::<usize>()
    }

    /// Where each matrix starts, and its order.
    pub fn spans(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        self.blocks.iter().scan(self.free, |start, &size| {
            Some((std::mem::replace(start, *start + triangle_size(size)), size))
        })
    }

    /// The map that keeps the free entries, and takes each matrix's by `map` of its span.
    fn blockwise(&self, mut map: impl FnMut(usize, usize) -> Matrix) -> Matrix {
        let mut whole = Matrix::identity(self.dimension(), self.dimension());
        for (start, size) in self.spans() {
            let block = map(start, size);
            whole.view_mut((start, start), block.shape()).copy_from(&block);
        }
        whole
    }

    /// The map that takes each `X` to `T X T`, where `T` is this `power` of `I` plus the matrix at
    /// `point`. It maps the cone onto itself.
    pub fn stretch(&self, point: &Vector, power: f64) -> Matrix {
        self.blockwise(|start, size| {
            let (values, vectors) = sorted_eigen(symmetric(&point.as_slice()[start..], size));
            let powers = Matrix::from_diagonal(&values.map(|x| (1.0 + x.max(0.0)).powf(power)));
            congruence(&(&vectors * powers * vectors.transpose()))
        })
    }

    /// A basis of directions of length 1 that stay in the cone from any of its points.
    pub fn inward(&self) -> Matrix {
        self.blockwise(|_, size| {
            let column = |(a, b): (usize, usize)| {
                let v = Vector::from_fn(size, |k, _| f64::from(k == a || k == b)).normalize();
                entries(&(&v * v.transpose()))
            };
            let count = triangle_size(size);
            Matrix::from_iterator(count, count, pairs(size).flat_map(column))
        })
    }

    /// `point` with each matrix replaced by its `change`.
    pub fn changed(&self, point: &Vector, change: impl Fn(Matrix) -> Matrix) -> Vector {
        let mut changed = point.clone();
        for (start, size) in self.spans() {
            let block = entries(&change(symmetric(&point.as_slice()[start..], size)));
            changed.as_mut_slice()[start..][..block.len()].copy_from_slice(&block);
        }
        changed
    }

    /// The least eigenvalue of any matrix at `point`.
    pub fn least_eigenvalue(&self, point: &Vector) -> f64 {
        let least =
            |(start, size)| sorted_eigen(symmetric(&point.as_slice()[start..], size)).0.min();
        self.spans().map(least).fold(f64::INFINITY, f64::min)
    }

    /// The nearest point of the cone.
    pub fn project(&self, point: &Vector) -> Vector {
        self.changed(point, |block| {
            if block.clone().cholesky().is_some() {
                return block;
            }
            let (values, vectors) = sorted_eigen(block);
            &vectors * Matrix::from_diagonal(&values.map(|x| x.max(0.0))) * vectors.transpose()
        })
    }

    /// The derivative of [`Cone::project`].
    fn projection_slope(&self, point: &Vector) -> Matrix {
        self.blockwise(|start, size| {
            let (values, vectors) = sorted_eigen(symmetric(&point.as_slice()[start..], size));
            let share = |(a, b): (usize, usize)| match (values[b], values[a]) {
                (_, low) if low > 0.0 => 1.0,
                (high, low) if high > 0.0 => high / (high - low),
                _ => 0.0,
            };
            let shares = Vector::from_iterator(triangle_size(size), pairs(size).map(share));
            let axes = congruence(&vectors);
            &axes * Matrix::from_diagonal(&shares) * axes.transpose()
        })
    }

    /// The face through `point`, for a function with this `gradient` there. A direction out of the
    /// boundary along which that is 0 counts as along the face.
    pub fn face(&self, point: &Vector, gradient: &Vector) -> Face {
        let d = self.dimension();
        let (mut is_normal, mut bending) = (vec![false; d], Matrix::zeros(d, d));
        let axes = self.blockwise(|start, size| {
            let (values, mut vectors) = sorted_eigen(symmetric(&point.as_slice()[start..], size));
            let rank = values.iter().filter(|&&value| value > NULL).count();
            let null = vectors.columns(rank, size - rank).into_owned();
            let slope = null.tr_mul(&symmetric(&gradient.as_slice()[start..], size)) * &null;
            let (falls, turn) = sorted_eigen(-slope);
            vectors.columns_mut(rank, size - rank).copy_from(&(null * turn));
            for ((a, b), k) in pairs(size).zip(start..).filter(|&((a, _), _)| a >= rank) {
                match b < rank {
                    true => bending[(k, k)] = (-falls[a - rank]).max(0.0) / values[b],
                    false => is_normal[k] = -falls[a - rank] > LEVEL,
                }
            }
            congruence(&vectors)
        });
        let (normal, tangent): (Vec<usize>, Vec<usize>) = (0..d).partition(|&k| is_normal[k]);
        Face {
            tangent: axes.select_columns(&tangent),
            normal: axes.select_columns(&normal),
            curvature: &axes * bending * axes.transpose(),
        }
    }

    /// Semismooth Newton steps to a fixed point of the projected gradient step. They are damped by
    /// the forward-backward envelope of Patrinos and Bemporad, which has the same minimum.
    fn descend(&self, hessian: &Matrix, gradient: &Vector, from: &Vector) -> Vector {
        let (identity, rate) = (Matrix::identity(from.len(), from.len()), 0.9 / hessian.norm());
        let slope = |x: &Vector| gradient + hessian * (x - from);
        let downhill = |x: &Vector| self.project(&(x - slope(x) * rate));
        let envelope = |x: &Vector| {
            let step = downhill(x) - x;
            0.5 * (gradient + slope(x)).dot(&(x - from))
                + (slope(x) + &step * (0.5 / rate)).dot(&step)
        };
        let mut point = from.clone();
        for _ in 0..MOST_STEPS {
            let bend = self.projection_slope(&(&point - slope(&point) * rate));
            let (system, step) =
                (&identity - bend * (&identity - hessian * rate), downhill(&point) - &point);
            let newton = system.lu().solve(&step).unwrap_or(step);
            let ceiling = envelope(&point) + 1e-14 * gradient.norm() * (1.0 + point.norm());
            let mut trials = (0..50).map(|halvings| &point + &newton * 0.5_f64.powi(halvings));
            point = downhill(&trials.find(|x| envelope(x) <= ceiling).unwrap_or(point.clone()));
            if newton.norm() <= 1e-14 + 1e-10 * (&point - from).norm() {
                break;
            }
        }
        point
    }

    /// The minimum over the cone of the convex quadratic that has this `gradient` at `from`, and
    /// this `hessian` with its `inverse`.
    pub fn minimum(
        &self,
        [hessian, inverse]: [&Matrix; 2],
        gradient: &Vector,
        from: &Vector,
    ) -> Vector {
        let anywhere = from - inverse * gradient;
        let is_inside =
            |(start, size)| symmetric(&anywhere.as_slice()[start..], size).cholesky().is_some();
        if self.spans().all(is_inside) {
            return anywhere;
        }
        // The free entries follow the others linearly.
        let (free, bound) = (self.free, from.len() - self.free);
        let Some(factor) = hessian.view((0, 0), (free, free)).into_owned().cholesky() else {
            return anywhere * f64::NAN;
        };
        let (coupling, start) = (hessian.view((0, free), (free, bound)), from.rows(free, bound));
        let (slopes, step) = (factor.solve(&coupling), factor.solve(&gradient.rows(0, free)));
        let found = Self { free: 0, blocks: self.blocks.clone() }.descend(
            &(hessian.view((free, free), (bound, bound)) - coupling.tr_mul(&slopes)),
            &(gradient.rows(free, bound) - coupling.tr_mul(&step)),
            &start.into_owned(),
        );
        let mut point = from.clone();
        point.rows_mut(0, free).axpy(-1.0, &(step + slopes * (&found - start)), 1.0);
        point.rows_mut(free, bound).copy_from(&found);
        point
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, SeedableRng};

    #[test]
    fn the_minimum_meets_the_conditions_of_optimality() {
        let (cone, mut rng) =
            (Cone { free: 2, blocks: vec![3, 1, 2] }, rand_pcg::Pcg64::seed_from_u64(1));
        let d = cone.dimension();
        for _ in 0..200 {
            let mut draw = |columns| Matrix::from_fn(d, columns, |_, _| rng.gen_range(-1.0..1.0));
            let root = draw(d + 1);
            let (hessian, gradient) = (&root * root.transpose(), draw(1).column(0).into_owned());
            let from = cone.project(&draw(1).column(0).into_owned());
            let point =
                cone.minimum([&hessian, &hessian.clone().try_inverse().unwrap()], &gradient, &from);
            let slope = gradient + hessian * (&point - from);
            let error = (cone.project(&(&point - slope)) - point).norm();
            assert!(error < 1e-9, "{error}");
        }
    }
}
