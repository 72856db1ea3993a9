//! The most that any `k` units hold: of the information, of a sum of vectors, and of a product.
//!
//! The rows `B` are the design less some levels. `W` is the inverse of `I - H` for those levels
//! alone, and `D = B' W B`. All are cut down to the rows that go. Every bound is a list, for sets
//! of up to 0, 1, 2, ... units.

use rayon::prelude::*;

use super::knapsack::{at_most, largest_sums, with_group};
use super::levels::Level;
use super::subset_sums::SubsetSums;
use crate::error::Result;
use crate::kernel::{
    add_scaled, cut, dot, least_eigenvalue, norm, Control, Matrix, Rows, Work, PARTS,
};
use crate::units::Units;

/// The rows of a Gram matrix are made this many at a time.
const GRAM_ROWS: usize = 64;
/// The work of looking at one entry of it, for each bound.
const ENTRY: Work = Work(3.5);
/// With more columns than this, the information of groups is not compared entry by entry.
const NARROW: usize = 24;

#[derive(Clone, Copy)]
pub struct Relaxation<'a> {
    pub control: &'a Control,
    /// What rounding may have done to a product of two rows.
    pub rounding: f64,
    pub rows: Rows<'a>,
    pub units: &'a Units,
    /// The levels that may lose only some of their rows. The units are then the rows.
    pub levels: &'a [Level],
    /// The largest size of set that matters.
    pub most: usize,
}

/// Bounds on `|D|`, and on `|B' W w|` for each of some vectors `w`.
#[derive(Clone)]
pub struct Sizes {
    pub information: Vec<f64>,
    pub lengths: Vec<Vec<f64>>,
}

impl Sizes {
    fn lists(&mut self) -> impl Iterator<Item = &mut Vec<f64>> {
        std::iter::once(&mut self.information).chain(&mut self.lengths)
    }

    fn plus(mut self, mut other: Self) -> Self {
        self.lists().zip(other.lists()).for_each(|(sums, more)| add_scaled(sums, 1.0, more));
        self
    }
}

fn tighten(bounds: &mut [f64], others: impl IntoIterator<Item = f64>) {
    bounds.iter_mut().zip(others).for_each(|(bound, other)| *bound = bound.min(other));
}

fn roots(squares: Vec<f64>) -> impl Iterator<Item = f64> {
    squares.into_iter().map(f64::sqrt)
}

pub fn greatest_eigenvalue(matrix: Matrix) -> f64 {
    -least_eigenvalue(-matrix)
}

fn gathered(all: Rows, rows: &[usize]) -> Vec<f64> {
    rows.iter().flat_map(|&row| all.row(row)).copied().collect()
}

/// The norm of the information in some `rows`.
pub fn information_in(all: Rows, rows: &[usize]) -> f64 {
    let entry = |i: usize, j: usize| dot(all.row(rows[i]), all.row(rows[j]));
    match rows.len() {
        0 => 0.0,
        1 => entry(0, 0),
        size if size < all.width() => greatest_eigenvalue(Matrix::from_fn(size, size, entry)),
        _ => greatest_eigenvalue(Rows::new(&gathered(all, rows), all.width()).gram(|_| 1.0)),
    }
}

/// The sum of some `rows`, each times its weight.
pub fn sum_of(all: Rows, rows: &[usize], weights: &[f64]) -> Vec<f64> {
    let mut sum = vec![0.0; all.width()];
    rows.iter().for_each(|&row| add_scaled(&mut sum, weights[row], all.row(row)));
    sum
}

impl Level {
    /// For each number of rows that go, a `value` over the least weight that stays. With `u` its
    /// vector, `W = I + u u' / (1 - u' u)` on those rows, and `W` adds nothing if they all go.
    fn over_kept(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let size = self.rows.len();
        let lightest = largest_sums(self.values.iter().map(|u| -u * u), size);
        let each = |k: usize| if k == 0 { 0.0 } else { value(k) / -lightest[size - k] };
        (0..size).map(each).chain([0.0]).collect()
    }

    /// The most that `u' x` can be above 0 and below it, for each number of rows.
    fn extremes(&self, x: &[f64]) -> [Vec<f64>; 2] {
        let terms = || self.rows.iter().zip(&self.values).map(|(&row, u)| u * x[row]);
        [1.0, -1.0].map(|side| largest_sums(terms().map(|term| side * term), self.rows.len()))
    }

    /// What it adds to `x' W y`.
    fn products(&self, x: &[f64], y: &[f64]) -> Vec<f64> {
        let ([x_up, x_down], [y_up, y_down]) = (self.extremes(x), self.extremes(y));
        self.over_kept(|k| {
            let corners = [x_down[k] * y_down[k], -x_up[k] * y_down[k], -x_down[k] * y_up[k], 0.0];
            corners.into_iter().fold(x_up[k] * y_up[k], f64::max)
        })
    }
}

impl Relaxation<'_> {
    pub fn up_to(&self, values: impl IntoIterator<Item = f64>) -> Vec<f64> {
        at_most(&largest_sums(values, self.most), self.most)
    }

    fn of_each_unit(&self, value: impl Fn(&[usize]) -> f64) -> Vec<f64> {
        self.up_to((0..self.units.count()).map(|unit| value(self.units.rows(&unit))))
    }

    fn over_levels(&self, mut all: Vec<f64>, own: impl Fn(&Level) -> Vec<f64>) -> Result<Vec<f64>> {
        for level in self.levels {
            self.control.check()?;
            all = with_group(&all, &own(level));
        }
        Ok(all)
    }

    /// Bounds on `x' y`.
    pub fn plain_products(&self, x: &[f64], y: &[f64]) -> Vec<f64> {
        self.of_each_unit(|rows| rows.iter().map(|&row| x[row] * y[row]).sum())
    }

    /// Bounds on `x' (W - I) y`.
    pub fn level_products(&self, x: &[f64], y: &[f64]) -> Result<Vec<f64>> {
        self.over_levels(vec![0.0; self.most + 1], |level| level.products(x, y))
    }

    /// Bounds on `x' W y`.
    pub fn products(&self, x: &[f64], y: &[f64]) -> Result<Vec<f64>> {
        let mut outside = x.to_vec();
        self.levels.iter().flat_map(|level| &level.rows).for_each(|&row| outside[row] = 0.0);
        self.over_levels(self.plain_products(&outside, y), |level| {
            let mut own = largest_sums(level.rows.iter().map(|&k| x[k] * y[k]), level.rows.len());
            add_scaled(&mut own, 1.0, &level.products(x, y));
            own
        })
    }

    /// The sizes by the triangle inequality, as if `W` were the identity.
    fn by_triangles(&self, vectors: &[Vec<f64>]) -> Sizes {
        let length = |rows: &[usize], w: &[f64]| match *rows {
            [row] => norm(self.rows.row(row)) * w[row].abs(),
            _ => norm(&sum_of(self.rows, rows, w)),
        };
        Sizes {
            information: self.of_each_unit(|rows| information_in(self.rows, rows)),
            lengths: vectors.iter().map(|w| self.of_each_unit(|rows| length(rows, w))).collect(),
        }
    }

    /// The bounds of `count` lists of [`SubsetSums`]. For each row of the Gram matrix of `rows`,
    /// `add` gets its index, its diagonal entry, and the row with that set to 0.
    fn blocks(
        &self,
        rows: Rows,
        count: usize,
        add: impl Fn(usize, f64, &[f64], &mut [SubsetSums]) + Sync,
    ) -> Result<Vec<(Vec<f64>, Vec<f64>)>> {
        let n = rows.count();
        let sum_span = |span: std::ops::Range<usize>| {
            let mut sums = vec![SubsetSums::new(self.most); count];
            for block in cut(span, GRAM_ROWS) {
                self.control.check()?;
                let mut gram = vec![0.0; block.len() * n];
                rows.add_products(rows.part(block.clone()), &mut gram);
                for (row, entries) in block.zip(gram.chunks_exact_mut(n)) {
                    add(row, std::mem::take(&mut entries[row]), entries, &mut sums);
                }
            }
            Ok(sums)
        };
        let spans: Vec<_> = cut(0..n, n.div_ceil(PARTS).max(GRAM_ROWS)).collect();
        let mut found =
            spans.into_par_iter().map(sum_span).collect::<Result<Vec<_>>>()?.into_iter();
        let mut all = found.next().unwrap_or_default();
        found.for_each(|more| all.iter_mut().zip(more).for_each(|(sums, more)| sums.join(more)));
        Ok(all.into_iter().map(SubsetSums::finish).collect())
    }

    /// Tightens the sizes of single rows by the entries of `B B'`. `|D|` is at most the Frobenius
    /// norm of its block, and at most the largest absolute sum of a row there.
    fn refine_rows(&self, sizes: &mut Sizes, vectors: &[Vec<f64>]) -> Result<()> {
        let found = self.blocks(self.rows, vectors.len() + 2, |row, own, entries, sums| {
            sums[0].add_row(own * own, entries.iter().map(|x| x * x));
            sums[1].add_row(own, entries.iter().map(|x| x.abs()));
            for (sums, w) in sums[2..].iter_mut().zip(vectors) {
                let weight = w[row];
                let others = entries.iter().zip(w).map(|(x, other)| x * other * weight);
                sums.add_row(own * weight * weight, others);
            }
        })?;
        for (k, (blocks, rows)) in found.into_iter().enumerate() {
            match k {
                0 => tighten(&mut sizes.information, roots(blocks)),
                1 => tighten(&mut sizes.information, rows),
                _ => tighten(&mut sizes.lengths[k - 2], roots(blocks)),
            }
        }
        Ok(())
    }

    /// The same for groups, by the products of their sums.
    fn refine_groups(&self, sizes: &mut Sizes, vectors: &[Vec<f64>]) -> Result<()> {
        let (units, p) = (self.units, self.rows.width());
        let refine = |bounds: &mut [f64], width: usize, sum: &dyn Fn(&[usize]) -> Vec<f64>| {
            let all: Vec<f64> = (0..units.count()).flat_map(|x| sum(units.rows(&x))).collect();
            let mut found = self.blocks(Rows::new(&all, width), 1, |_, own, entries, sums| {
                sums[0].add_row(own, entries.iter().copied());
            })?;
            tighten(bounds, roots(found.remove(0).0));
            Ok(())
        };
        if p <= NARROW {
            refine(&mut sizes.information, p * p, &|rows| {
                Rows::new(&gathered(self.rows, rows), p).gram(|_| 1.0).data.into()
            })?;
        }
        let mut each = sizes.lengths.iter_mut().zip(vectors);
        each.try_for_each(|(bounds, w)| refine(bounds, p, &|rows| sum_of(self.rows, rows, w)))
    }

    /// What one level adds to the sizes, for each number of its rows.
    fn of_level(&self, level: &Level, vectors: &[Vec<f64>]) -> Sizes {
        let (rows, u, size) = (&level.rows, &level.values, level.rows.len());
        let entry =
            |i: usize, j: usize| u[i] * u[j] * dot(self.rows.row(rows[i]), self.rows.row(rows[j]));
        let mut sums = SubsetSums::new(size);
        (0..size).for_each(|i| {
            sums.add_row(entry(i, i), (0..size).filter(|&j| j != i).map(|j| entry(i, j)))
        });
        // The level's rows of B sum to 0, so those that go are as long as those that stay.
        let squares = sums.finish().0;
        let length = |k: usize| (squares[k].min(squares[size - k]) + self.rounding).sqrt();
        let lengths = |w: &Vec<f64>| {
            let [up, down] = level.extremes(w);
            level.over_kept(|k| length(k) * up[k].max(down[k]))
        };
        Sizes {
            information: level.over_kept(|k| length(k).powi(2)),
            lengths: vectors.iter().map(lengths).collect(),
        }
    }

    /// What all the levels add.
    fn of_levels(&self, vectors: &[Vec<f64>]) -> Result<Sizes> {
        let zeros = vec![0.0; self.most + 1];
        let mut all = Sizes { lengths: vec![zeros.clone(); vectors.len()], information: zeros };
        for level in self.levels {
            self.control.check()?;
            let mut own = self.of_level(level, vectors);
            all.lists().zip(own.lists()).for_each(|(all, own)| *all = with_group(all, own));
        }
        Ok(all)
    }

    /// The work that the levels take.
    pub fn level_work(&self) -> Work {
        let sizes = self.levels.iter().map(|level| level.rows.len());
        let each = |size: usize| size * (7 * self.most + size * (self.rows.width() + 20));
        Work(sizes.map(each).sum::<usize>() as f64)
    }

    /// Tightens some `sizes` by Gram matrices, if the work is `allowed`. Returns whether it is.
    fn refine(&self, sizes: &mut Sizes, vectors: &[Vec<f64>], allowed: &mut Work) -> Result<bool> {
        let (n, p, by_rows) =
            (self.units.count(), self.rows.width(), matches!(self.units, Units::Rows(_)));
        let width = if by_rows { p } else { p * (vectors.len() + p.min(NARROW)) };
        let looking = ENTRY * ((vectors.len() + 2) * (n + 40 * self.most)) as f64;
        let work = looking * n as f64 + Work::product(n, n, 2 * width);
        if work > *allowed {
            return Ok(false);
        }
        *allowed -= work;
        match by_rows {
            true => self.refine_rows(sizes, vectors).map(|()| true),
            false => self.refine_groups(sizes, vectors).map(|()| true),
        }
    }

    /// The least sizes for some `vectors` whose work is `allowed`.
    pub fn finest(&self, vectors: &[Vec<f64>], allowed: &mut Work) -> Result<Sizes> {
        let mut sizes = self.by_triangles(vectors);
        self.refine(&mut sizes, vectors, allowed)?;
        Ok(sizes.plus(self.of_levels(vectors)?))
    }

    /// The first size that `judge` does not rule out, given the sizes for some `vectors`. It is
    /// asked again with finer ones, if that may help and their work is `allowed`.
    pub fn first_possible(
        &self,
        vectors: &[Vec<f64>],
        allowed: &mut Work,
        judge: impl Fn(&Sizes) -> Result<usize>,
    ) -> Result<usize> {
        let (mut sizes, of_levels) = (self.by_triangles(vectors), self.of_levels(vectors)?);
        let rough = judge(&sizes.clone().plus(of_levels.clone()))?;
        if rough > self.most || !self.refine(&mut sizes, vectors, allowed)? {
            return Ok(rough);
        }
        Ok(judge(&sizes.plus(of_levels))?.max(rough))
    }
}
