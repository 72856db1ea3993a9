//! The exact answer when the model fits one mean to each of some cells, as for a treatment that is
//! given or not.
//!
//! The rows of `A` then point in only `p` directions, and the cells do not affect each other. In
//! one cell, removing rows takes `-c (sum a r) / (sum a^2)` from the target, summed over the rest.

use super::knapsack::{at_most, running_sums, with_group};
use super::Flip;
use crate::error::Result;
use crate::kernel::{dot, largest, norm, Control, Work};

/// The sizes that are looked at first. Their number then doubles.
const FIRST_SIZES: usize = 16;
/// Dinkelbach's iteration ends within this many steps, unless rounding makes it go round.
const MOST_STEPS: usize = 50;

struct Cell {
    direction: Vec<f64>,
    rows: Vec<usize>,
    /// `c a r` and `a^2` for each row.
    gains: Vec<f64>,
    weights: Vec<f64>,
}

/// What is proved.
pub struct Optimum {
    /// No smaller set takes the target to 0.
    pub lower_bound: usize,
    /// The smallest that takes it clearly beyond.
    pub members: Option<Vec<usize>>,
}

/// The cells that the target depends on, if the model has only cells.
fn cells_of(flip: &Flip) -> Option<Vec<Cell>> {
    let (rows, rounding) = (flip.tangent.rows(), flip.tangent.rounding);
    let mut cells: Vec<Cell> = Vec::new();
    for (index, row) in rows.iter().enumerate().filter(|(_, row)| norm(row) > 0.0) {
        let length = norm(row);
        let found =
            cells.iter().position(|cell| dot(&cell.direction, row).abs() > rounding * length);
        let found = found.unwrap_or_else(|| {
            let direction = row.iter().map(|x| x / length).collect();
            cells.push(Cell {
                direction,
                rows: Vec::new(),
                gains: Vec::new(),
                weights: Vec::new(),
            });
            cells.len() - 1
        });
        let cell = &mut cells[found];
        let along = dot(&cell.direction, row);
        if row.iter().zip(&cell.direction).any(|(x, u)| (x - along * u).abs() > rounding * length) {
            return None;
        }
        cell.rows.push(index);
        cell.gains.push(dot(flip.gradient.as_slice(), row) * flip.tangent.residuals[index]);
        cell.weights.push(along * along);
    }
    cells.retain(|cell| dot(flip.gradient.as_slice(), &cell.direction).abs() > 1e-3 * rounding);
    Some(cells)
}

impl Cell {
    fn has_equal_weights(&self) -> bool {
        self.weights.iter().all(|weight| (weight / self.weights[0] - 1.0).abs() < 1e-11)
    }

    /// The best `count` rows to remove, and what that takes from the target, by Dinkelbach's
    /// iteration from a `guess`.
    fn best(&self, count: usize, guess: f64) -> (Vec<usize>, f64) {
        let (mut best, mut level) = ((Vec::new(), f64::NEG_INFINITY), guess);
        for _ in 0..MOST_STEPS {
            let mut merits: Vec<f64> =
                self.gains.iter().zip(&self.weights).map(|(gain, w)| gain + level * w).collect();
            let chosen = largest(&merits, count);
            chosen.iter().for_each(|&k| merits[k] = f64::NAN);
            let kept = |values: &[f64]| -> f64 {
                values.iter().zip(&merits).filter(|(_, m)| !m.is_nan()).map(|(x, _)| x).sum()
            };
            level = -kept(&self.gains) / kept(&self.weights);
            if level <= best.1 {
                break;
            }
            best = (chosen, level);
        }
        best
    }

    /// The most that each number of rows, up to `most`, takes from the target. One row must stay.
    fn changes(&self, control: &Control, most: usize) -> Result<Vec<f64>> {
        let (n, most) = (self.rows.len(), most.min(self.rows.len() - 1));
        if self.has_equal_weights() {
            let sums = running_sums(largest(&self.gains, most).iter().map(|&k| self.gains[k]));
            let whole: f64 = self.gains.iter().sum();
            let change = |k: usize| (sums[k] - whole) / (self.weights[0] * (n - k) as f64);
            return Ok((0..=most).map(change).collect());
        }
        let mut changes = vec![0.0];
        for count in 1..=most {
            control.check()?;
            changes.push(self.best(count, changes[count - 1]).1);
        }
        Ok(changes)
    }

    /// The most by which rounding can multiply an error in the residuals, without `most` rows.
    fn magnification(&self, most: usize) -> f64 {
        let mut weights = self.weights.clone();
        weights.sort_unstable_by(f64::total_cmp);
        let kept = &weights[..weights.len().saturating_sub(most).max(1)];
        (kept.len() as f64 / kept.iter().sum::<f64>()).sqrt()
    }
}

/// How many rows of each cell take the most, of up to `count` in all, and how much that is.
fn share_out(changes: &[Vec<f64>], before: &[Vec<f64>], mut count: usize) -> (Vec<usize>, f64) {
    let (mut counts, mut total) = (vec![0; changes.len()], 0.0);
    for (cell, changes) in changes.iter().enumerate().rev() {
        let worth = |taken: usize| changes[taken] + before[cell][count - taken];
        let options = (0..changes.len().min(count + 1)).rev();
        counts[cell] = options.max_by(|&a, &b| worth(a).total_cmp(&worth(b))).unwrap_or(0);
        total += changes[counts[cell]];
        count -= counts[cell];
    }
    (counts, total)
}

/// The optimum among sets of up to `reach` rows, which must cross 0 by `margin`. `None` if the
/// model has more than cells, or that would take more than the `allowed` work.
pub fn optimum(
    control: &Control,
    flip: &Flip,
    margin: f64,
    reach: usize,
    allowed: Work,
) -> Result<Option<Optimum>> {
    let Some(cells) = cells_of(flip) else { return Ok(None) };
    let (tangent, mut most) = (flip.tangent, FIRST_SIZES.min(reach));
    let weighted: usize =
        cells.iter().filter(|x| !x.has_equal_weights()).map(|x| x.rows.len()).sum();
    loop {
        let work = most as f64 * (40 * weighted + most * cells.len().saturating_sub(2)) as f64;
        if Work(work.max(tangent.residuals.len() as f64)) > allowed {
            return Ok(None);
        }
        let changes: Vec<Vec<f64>> =
            cells.iter().map(|cell| cell.changes(control, most)).collect::<Result<_>>()?;
        // For each cell, the most that those before it can take.
        let mut before = vec![vec![0.0; most + 1]];
        for (k, changes) in changes.iter().enumerate().take(cells.len().saturating_sub(1)) {
            before.push(if k == 0 {
                at_most(changes, most)
            } else {
                with_group(&before[k], changes)
            });
        }
        let error = tangent.noise
            + tangent.rounding * tangent.residuals.iter().fold(0.0, |top: f64, r| top.max(r.abs()));
        let allowance = error * cells.iter().map(|cell| cell.magnification(most)).sum::<f64>();
        let sizes: Vec<usize> = (1..=most).collect();
        let first_beyond = |distance: f64| {
            1 + sizes.partition_point(|&size| share_out(&changes, &before, size).1 < distance)
        };
        let size = first_beyond(flip.distance + margin);
        if size <= most || most == reach {
            let members = (size <= most).then(|| {
                let counts = share_out(&changes, &before, size).0;
                let chosen = cells.iter().zip(counts).flat_map(|(cell, count)| {
                    cell.best(count, 0.0).0.into_iter().map(|k| cell.rows[k])
                });
                let mut members: Vec<usize> = chosen.collect();
                members.sort_unstable();
                members
            });
            let lower_bound = first_beyond(flip.distance - allowance);
            return Ok(Some(Optimum { lower_bound, members }));
        }
        most = reach.min(2 * most);
    }
}
