//! A design with large factors, as the few entries of each row and a map from the coordinates.
//!
//! Unlike a [`Blocked`](super::Blocked) one, its rows are never whitened. So the columns that all
//! the blocks share stay shared, which suits a pass that goes from block to block at every row.

use super::column::Column;
use super::grouping::Grouping;
use super::linear::Linear;
use crate::kernel::{add_scaled, dot, product, Matrix, Rows, Vector};

/// Its *slots* are the shared columns, and then each block's own in turn.
pub struct Sparse {
    /// Each row's entries, those of the shared columns first.
    entries: Vec<f64>,
    width: usize,
    shared: usize,
    labels: Vec<usize>,
    /// Each slot's coefficient as a function of the coordinates, one after another.
    maps: Vec<f64>,
    dimension: usize,
}

impl Sparse {
    /// That of some valid `columns` with this many `rows`, if it has far fewer entries.
    pub fn new(columns: &[Column], rows: usize) -> Option<Self> {
        let Grouping { labels, firsts, local, sources } = Grouping::choose(columns, rows)?;
        let (p, mut order): (_, Vec<usize>) = (columns.len(), (0..local.len()).collect());
        let varies = |k: &usize| sources.contains(&(*k, true));
        order.sort_by_key(varies);
        let shared = order.partition_point(|k| !varies(k));
        let mut maps = Vec::new();
        let own = firsts.iter().flat_map(|&row| order[shared..].iter().map(move |&k| (k, row)));
        for (k, row) in order[..shared].iter().map(|&k| (k, 0)).chain(own) {
            maps.extend(columns.iter().zip(&sources).map(|pair| match pair {
                (_, &(source, _)) if source != k => 0.0,
                (Column::Coded(coded), (_, true)) => coded.at_level_of(row),
                _ => 1.0,
            }));
        }
        let local: Vec<Column> = order.iter().map(|&k| local[k]).collect();
        let entries = Linear::new(&vec![0.0; rows], &local).ok()?.design;
        Some(Self { entries, width: local.len(), shared, labels, maps, dimension: p })
    }

    /// The numbers of entries in a row, and of those that are in the shared columns.
    pub(crate) fn widths(&self) -> (usize, usize) {
        (self.width, self.shared)
    }

    pub(crate) fn slots(&self) -> usize {
        self.maps().count()
    }

    pub(crate) fn rows(&self) -> Rows<'_> {
        Rows::new(&self.entries, self.width)
    }

    /// The first slot of a row's own block, and its entries there.
    #[inline(always)]
    pub(crate) fn own(&self, row: usize) -> (usize, &[f64]) {
        let entries = &self.rows().row(row)[self.shared..];
        (self.shared + self.labels[row] * entries.len(), entries)
    }

    fn maps(&self) -> Rows<'_> {
        Rows::new(&self.maps, self.dimension)
    }

    /// Adds `scale` times a row to `sums`, which has one for each slot.
    pub(crate) fn add_row(&self, row: usize, scale: f64, sums: &mut [f64]) {
        let (first, own) = self.own(row);
        add_scaled(&mut sums[..self.shared], scale, self.rows().row(row));
        add_scaled(&mut sums[first..], scale, own);
    }

    /// The coefficients of the slots at each of `points`.
    pub(crate) fn spread(&self, points: Rows) -> Vec<f64> {
        product(points.view(), self.maps().view().t())
    }

    /// Some `sums` over the slots, in the coordinates.
    pub(crate) fn gather(&self, sums: &[f64]) -> Vector {
        self.maps().combine(sums)
    }

    /// Changes to coordinates `s` with `t = map s`.
    pub(crate) fn rebase(&mut self, map: &Matrix) {
        self.maps = self.maps().times(map);
    }

    /// The sum of the squares of all its terms in the coordinates, before any cancel.
    pub(crate) fn size(&self) -> f64 {
        let squares: Vec<f64> = self.maps().iter().map(|map| dot(map, map)).collect();
        let terms = |entries: &[f64], first: usize| -> f64 {
            entries.iter().zip(&squares[first..]).map(|(x, square)| x * x * square).sum()
        };
        let of_row = |(row, entries): (usize, &[f64])| {
            terms(&entries[..self.shared], 0) + terms(self.own(row).1, self.own(row).0)
        };
        self.rows().iter().enumerate().map(of_row).sum()
    }
}
