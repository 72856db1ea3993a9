//! How moving one unit changes the sum of squared cluster scores in a robust variance.

use crate::inference::sandwich::{Clusters, Sandwich};
use crate::units::Units;

/// For each clustering, the factor of each cluster and the cluster of each row. Rows in none share
/// the last.
pub struct Clusterings(Vec<(Vec<f64>, Vec<usize>)>);

impl Clusterings {
    pub fn new(sandwich: &Sandwich, rows: usize) -> Self {
        let labelled = |clusters: &Clusters| {
            let (count, units) = (clusters.units.count(), &clusters.units);
            let mut labels = vec![count; rows];
            (0..count).for_each(|k| units.rows(&k).iter().for_each(|&row| labels[row] = k));
            ((0..=count).map(|k| clusters.factor(k)).collect(), labels)
        };
        Self(sandwich.clusterings.iter().map(labelled).collect())
    }

    /// For each of `moved` units, the new sum over the old. `kept` is the target's part of the
    /// score of each row that remains, and `change` what moving a row adds to its cluster's.
    pub fn ratios(
        &self,
        units: &Units,
        moved: &[usize],
        kept: impl Fn(usize) -> f64,
        change: impl Fn(usize) -> f64,
    ) -> Vec<f64> {
        let (mut whole, mut changes) = (0.0, vec![0.0; moved.len()]);
        for (factors, labels) in &self.0 {
            let mut sums = vec![0.0; factors.len()];
            labels.iter().enumerate().for_each(|(row, &label)| sums[label] += kept(row));
            whole += sums.iter().zip(factors).map(|(sum, factor)| factor * sum * sum).sum::<f64>();
            let mut shifts = vec![0.0; factors.len()];
            for (unit, total) in moved.iter().zip(&mut changes) {
                units.rows(unit).iter().for_each(|&row| shifts[labels[row]] += change(row));
                for &row in units.rows(unit) {
                    let shift = std::mem::take(&mut shifts[labels[row]]);
                    *total += factors[labels[row]] * shift * (2.0 * sums[labels[row]] + shift);
                }
            }
        }
        // The other scores move too, so the sum never falls quite as far as 0.
        changes.into_iter().map(|change| (1.0 + change / whole).max(0.01)).collect()
    }
}
