//! A linear predictor whose rows fall into blocks, within each of which they span few directions.
//!
//! Row `i` of block `h` is `a_i M_h`, where `a_i` has `r` entries and `M_h` is `r` by `p`. After a
//! change of coordinates each `M_h` has orthonormal rows, so `a_i` is as long as the row itself and
//! sums over a block are as accurate as sums over the rows.

use std::borrow::Cow;

use rayon::prelude::*;

use super::column::Column;
use super::grouping::Grouping;
use super::linear::Linear;
use super::{Depth, Predictor, PredictorValues, Shape};
use crate::error::Result;
use crate::kernel::qr::{root_of_rows, triangular_root};
use crate::kernel::triangle::{add_square, triangle_size, unpack};
use crate::kernel::{add_scaled, crossed, dot, map_spans, Control, Matrix, Rows, Vector, BLOCK};
use crate::units::Units;

/// The predictor `base + a_i M_h t`.
#[derive(Clone)]
pub struct Blocked<'a> {
    /// The rows `a_i`. Its points are those of one block, `M_h t`.
    local: Linear<'a>,
    labels: Cow<'a, [usize]>,
    blocks: Cow<'a, Units>,
    /// The `M_h`, one below another.
    maps: Vec<f64>,
    dimension: usize,
}

impl<'a> Blocked<'a> {
    /// The predictor of [`Linear::new`], if its columns are valid and blocks are worth having.
    pub fn new(base: &'a [f64], columns: &[Column]) -> Option<Self> {
        let (n, p) = (base.len(), columns.len());
        let whole = columns.iter().all(|column| column.length(n) == n);
        let Grouping { labels, firsts, local, sources } =
            whole.then(|| Grouping::choose(columns, n))??;
        let mut maps = vec![0.0; firsts.len() * local.len() * p];
        for (map, &row) in maps.chunks_exact_mut(local.len() * p).zip(&firsts) {
            for (j, (column, &(source, by_level))) in columns.iter().zip(&sources).enumerate() {
                map[source * p + j] = match column {
                    Column::Coded(coded) if by_level => coded.at_level_of(row),
                    _ => 1.0,
                };
            }
        }
        let local =
            Linear::new(base, &local).ok().filter(|_| maps.iter().all(|x| x.is_finite()))?;
        let blocks = Cow::Owned(Units::from_labels(&labels));
        Some(Self { local, labels: labels.into(), blocks, maps, dimension: p })
    }

    /// The rows `a_i`, with the predictors at the origin.
    pub(crate) fn local(&self) -> &Linear<'a> {
        &self.local
    }

    /// The number `r` of directions in a block.
    pub(crate) fn width(&self) -> usize {
        self.local.dimension
    }

    pub(crate) fn blocks(&self) -> &Units {
        &self.blocks
    }

    pub(crate) fn block_of(&self, row: usize) -> usize {
        self.labels[row]
    }

    /// The blocks that hold any of the sorted `rows`, each with those rows.
    pub(crate) fn split(&self, rows: &[usize]) -> Vec<(usize, Vec<usize>)> {
        Units::split_by(rows.iter().copied(), &self.labels)
    }

    fn maps(&self) -> Rows<'_> {
        Rows::new(&self.maps, self.dimension)
    }

    /// `M_h`.
    pub(crate) fn map(&self, block: usize) -> Rows<'_> {
        self.maps().part(block * self.width()..(block + 1) * self.width())
    }

    /// `out += local M_h`.
    pub(crate) fn lift(&self, block: usize, local: &[f64], out: &mut [f64]) {
        self.map(block).iter().zip(local).for_each(|(row, &x)| add_scaled(out, x, row));
    }

    /// Adds to each row its product with the point of its block, among `points`.
    fn add_moves(&self, points: &[f64], out: &mut [f64]) {
        let points = Rows::new(points, self.width());
        for ((out, row), &block) in out.iter_mut().zip(self.local.rows().iter()).zip(&*self.labels)
        {
            *out += dot(row, points.row(block));
        }
    }

    /// Adds each row's product with `t` to its entry of `out`.
    pub(crate) fn add_products(&self, t: &[f64], out: &mut [f64]) {
        let mut points = vec![0.0; self.maps().count()];
        self.maps().add_products(Rows::new(t, t.len()), &mut points);
        self.add_moves(&points, out);
    }

    pub(crate) fn values(&self, t: &[f64]) -> Cow<'_, [f64]> {
        let mut values = Cow::Borrowed(self.local.base());
        if t.iter().any(|&x| x != 0.0) {
            self.add_products(t, values.to_mut());
        }
        values
    }

    /// The sum of the rows, each times its weight.
    pub(crate) fn combine(&self, weights: &[f64]) -> Vector {
        let (mut sums, r) = (vec![0.0; self.maps().count()], self.width());
        for ((row, &weight), &block) in self.local.rows().iter().zip(weights).zip(&*self.labels) {
            add_scaled(&mut sums[block * r..][..r], weight, row);
        }
        self.maps().combine(&sums)
    }

    /// The sum of `weight * row' row`.
    pub(crate) fn gram(&self, weights: &[f64]) -> Matrix {
        let (r, size) = (self.width(), triangle_size(self.width()));
        let mut sums = vec![0.0; self.blocks.count() * size];
        for ((row, &weight), &block) in self.local.rows().iter().zip(weights).zip(&*self.labels) {
            add_square(&mut sums[block * size..][..size], weight, row);
        }
        let mut weighted = vec![0.0; self.maps.len()];
        let parts = weighted.chunks_exact_mut(r * self.dimension).zip(sums.chunks_exact(size));
        for (block, (part, sum)) in parts.enumerate() {
            let sum = unpack(sum, r);
            for (out, local) in
                part.chunks_exact_mut(self.dimension).zip(Rows::new(sum.as_slice(), r).iter())
            {
                self.lift(block, local, out);
            }
        }
        crossed(self.maps(), Rows::new(&weighted, self.dimension)).symmetric_part()
    }

    /// `row' matrix row` for each row.
    pub(crate) fn quadratic_forms(&self, matrix: &Matrix) -> Vec<f64> {
        let (r, images) = (self.width(), self.maps().times(matrix));
        let (images, mut forms) =
            (Rows::new(&images, self.dimension), vec![0.0; self.labels.len()]);
        for block in 0..self.blocks.count() {
            let entry = |j: usize, k: usize| dot(images.row(block * r + j), self.map(block).row(k));
            let local = Matrix::from_fn(r, r, entry);
            for &row in self.blocks.group(block) {
                let own = self.local.rows().row(row);
                let columns = Rows::new(local.as_slice(), r).iter();
                forms[row] = columns.zip(own).map(|(column, x)| x * dot(column, own)).sum();
            }
        }
        forms
    }

    /// The `R` of the matrix whose rows are those that `fill_local` writes, each times its `M_h`.
    pub(crate) fn root(
        &self,
        control: &Control,
        fill_local: impl Fn(usize, &mut [f64]) + Sync + Send,
    ) -> Result<Matrix> {
        let (r, p) = (self.width(), self.dimension);
        let mut stacked = vec![0.0; self.maps.len()];
        stacked.par_chunks_mut(r * p).enumerate().try_for_each(|(block, part)| {
            let rows = self.blocks.group(block);
            let root = triangular_root(control, rows.len(), r, |k, out| fill_local(rows[k], out))?;
            for (out, local) in part.chunks_exact_mut(p).zip(root.transpose().column_iter()) {
                self.lift(block, local.as_slice(), out);
            }
            Ok(())
        })?;
        root_of_rows(control, Rows::new(&stacked, p))
    }

    /// The rows times `basis`, in full.
    pub(crate) fn times(&self, basis: &Matrix) -> Vec<f64> {
        self.expanded(&self.maps().times(basis), basis.ncols())
    }

    fn expanded(&self, maps: &[f64], width: usize) -> Vec<f64> {
        let mut design = vec![0.0; self.labels.len() * width];
        for (index, out) in design.chunks_exact_mut(width).enumerate() {
            let map = maps[self.labels[index] * self.width() * width..].chunks_exact(width);
            self.local
                .rows()
                .row(index)
                .iter()
                .zip(map)
                .for_each(|(&x, row)| add_scaled(out, x, row));
        }
        design
    }

    /// The same predictor along the columns of `basis`, of which there are at least `r`.
    pub(crate) fn confined(&self, basis: &Matrix) -> Blocked<'_> {
        let local = Linear { base: Cow::Borrowed(self.local.base()), ..self.local.clone() };
        let (labels, blocks) = (Cow::Borrowed(&*self.labels), Cow::Borrowed(self.blocks()));
        let mut confined = Blocked { local, labels, blocks, maps: Vec::new(), dimension: 0 };
        confined.set_maps(self.maps().times(basis), basis.ncols());
        confined
    }

    /// Factors each of `maps` as `L Q`, keeps `Q`, and multiplies its block's rows by `L`.
    fn set_maps(&mut self, mut maps: Vec<f64>, p: usize) {
        let r = self.width();
        let factor = |map: &mut [f64]| {
            let (q, transposed) = Matrix::from_column_slice(p, r, map).qr().unpack();
            map.copy_from_slice(q.as_slice());
            transposed.transpose()
        };
        let lower: Vec<Matrix> = maps.par_chunks_mut(r * p).map(factor).collect();
        let parts = self.local.design.par_chunks_mut(BLOCK * r).zip(self.labels.par_chunks(BLOCK));
        parts.for_each(|(rows, labels)| {
            for (row, &block) in rows.chunks_exact_mut(r).zip(labels) {
                // Each entry needs only those from it on, so the first can be replaced first.
                (0..r).for_each(|j| row[j] = dot(&row[j..], &lower[block].as_slice()[j * r + j..]));
            }
        });
        (self.maps, self.dimension) = (maps, p);
    }
}

impl Predictor for Blocked<'_> {
    fn size(&self) -> (usize, usize) {
        (self.labels.len(), self.dimension)
    }

    /// A gradient is the whole design, so a method that knows of blocks does not ask for one.
    fn at(&self, t: &[f64], depth: Depth) -> Result<PredictorValues<'_>> {
        let gradient = if depth == Depth::Value {
            Vec::new()
        } else {
            self.expanded(&self.maps, self.dimension)
        };
        let (eta, dimension) = (self.values(t), self.dimension);
        Ok(PredictorValues { eta, gradient: gradient.into(), dimension, hessian: None })
    }

    fn rebase(&mut self, control: &Control, shift: &Vector, map: &Matrix) -> Result<()> {
        if let Cow::Owned(base) = self.values(shift.as_slice()) {
            self.local.base = Cow::Owned(base);
        }
        if !map.is_identity(0.0) {
            let maps =
                map_spans(self.maps().count(), |span| Ok(self.maps().part(span).times(map)))?;
            self.set_maps(maps.concat(), self.dimension);
        }
        control.check()
    }

    fn copied(&self) -> Box<dyn Predictor + '_> {
        Box::new(self.confined(&Matrix::identity(self.size().1, self.size().1)))
    }

    fn shape(&self) -> Shape<'_> {
        Shape::Blocked(self)
    }
}
