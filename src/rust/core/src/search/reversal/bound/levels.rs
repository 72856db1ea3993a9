//! The levels of factors that a bound can take out of the design.
//!
//! Removing all the rows of a level leaves the information singular, although the target may be
//! none the worse. A bound on the inverse information would stop at the size of that level.

use super::Flip;
use crate::error::Result;
use crate::kernel::{add_scaled, dot, norm, Control, Vector};
use crate::units::Units;

/// A larger level is left in the design. It limits a bound little, and would cost much.
const LARGEST: usize = 256;
/// So is one in which a row has less of the weight than this, which would magnify rounding.
const LEAST_WEIGHT: f64 = 1e-6;
/// A row with more leverage than this is examined for having it all.
const NEARLY_ALONE: f64 = 1.0 - 1e-6;

/// What the caller knows of the design. Nothing is taken on trust.
#[derive(Clone, Copy, Default)]
pub struct Factors<'a> {
    /// The rows in each level, for each factor that may be a term.
    pub levels: &'a [Units],
    /// The prior weights.
    pub weights: Option<&'a [f64]>,
}

/// A vector of length 1 that the columns span, and that is 0 outside some rows.
#[derive(Clone, PartialEq)]
pub struct Level {
    pub rows: Vec<usize>,
    pub values: Vec<f64>,
    /// Its coordinates among the columns.
    pub coordinates: Vector,
}

/// Levels that share no row.
pub struct DisjointLevels {
    pub levels: Vec<Level>,
    /// The size of the smallest level that is left out, beyond which no bound can reach.
    pub ceiling: usize,
}

impl Level {
    /// `None` unless the columns span it.
    fn new(flip: &Flip, rows: Vec<usize>, mut values: Vec<f64>) -> Option<Self> {
        let (tangent, length) = (flip.tangent, norm(&values));
        values.iter_mut().for_each(|value| *value /= length);
        let mut coordinates = Vector::zeros(flip.gradient.len());
        for (&row, &value) in rows.iter().zip(&values) {
            add_scaled(coordinates.as_mut_slice(), value, tangent.rows().row(row));
        }
        if coordinates.norm_squared() < NEARLY_ALONE {
            return None;
        }
        // The length of the projection has only half the digits that its difference has.
        let mut difference = tangent.times(&coordinates);
        rows.iter().zip(&values).for_each(|(&row, value)| difference[row] -= value);
        (norm(&difference) <= 0.1 * tangent.rounding).then_some(Self { rows, values, coordinates })
    }
}

/// The rows that are fitted exactly. Removing one either loses the target or does nothing to it.
pub fn lone_rows(flip: &Flip) -> Vec<bool> {
    let is_alone = |(index, row): (usize, &[f64])| {
        dot(row, row) > NEARLY_ALONE && Level::new(flip, vec![index], vec![1.0]).is_some()
    };
    flip.tangent.rows().iter().enumerate().map(is_alone).collect()
}

fn disjoint(all: &[(usize, Level)], rows: usize, wanted: impl Fn(usize) -> bool) -> DisjointLevels {
    let (mut is_taken, mut levels, mut ceiling) = (vec![false; rows], Vec::new(), usize::MAX);
    for (factor, level) in all {
        if wanted(*factor) && level.rows.iter().all(|&row| !is_taken[row]) {
            level.rows.iter().for_each(|&row| is_taken[row] = true);
            levels.push(level.clone());
        } else if !levels.contains(level) {
            ceiling = ceiling.min(level.rows.len());
        }
    }
    DisjointLevels { levels, ceiling }
}

/// The partitions worth trying, the most promising first: each factor's, the smallest levels of
/// any factor, and none. A level must pass `is_usable`, and the target must not depend on it.
pub fn partitions(
    control: &Control,
    flip: &Flip,
    factors: Factors,
    is_alone: &[bool],
    is_usable: impl Fn(&[usize]) -> bool,
) -> Result<Vec<DisjointLevels>> {
    let weight = |row: usize| factors.weights.map_or(1.0, |weights| weights[row]);
    let mut all = Vec::new();
    for (factor, levels) in factors.levels.iter().enumerate() {
        for level in 0..levels.count() {
            control.check()?;
            let counts = |row: &usize| weight(*row) > 0.0 && !is_alone[*row];
            let rows: Vec<usize> = levels.rows(&level).iter().copied().filter(counts).collect();
            if (2..=LARGEST).contains(&rows.len()) && is_usable(&rows) {
                let values = rows.iter().map(|&row| weight(row).sqrt()).collect();
                let found = Level::new(flip, rows, values).filter(|level| {
                    level.coordinates.dot(&flip.gradient).abs() <= flip.tangent.rounding
                        && level.values.iter().all(|value| value * value >= LEAST_WEIGHT)
                });
                all.extend(found.map(|level| (factor, level)));
            }
        }
    }
    all.sort_by_key(|(_, level)| level.rows.len());
    let (rows, count) = (is_alone.len(), factors.levels.len());
    // The last but one is no factor's, and so is empty.
    let of_each = (0..=count).map(|k| disjoint(&all, rows, |factor| factor == k));
    let mut partitions: Vec<DisjointLevels> = Vec::new();
    for found in of_each.chain([disjoint(&all, rows, |_| true)]) {
        if partitions.iter().all(|known| known.levels != found.levels) {
            partitions.push(found);
        }
    }
    partitions.sort_by_key(|partition| std::cmp::Reverse(partition.ceiling));
    Ok(partitions)
}
