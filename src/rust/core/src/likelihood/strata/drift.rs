//! Sets with one case, whose information moves no faster than an exponential. See "Matched sets with
//! one case" in docs/mathematics.md.

use super::stratum::Stratum;
use super::Strata;
use crate::interface::BoundedDrift;
use crate::units::Units;

impl BoundedDrift for Strata<'_> {
    fn sets(&self) -> Option<&Units> {
        Some(&self.groups)
    }

    fn moments(&self, set: usize, eta: &[f64], out: &mut [[f64; 2]]) {
        let (rows, mut stratum) = (self.groups.group(set), Stratum::default());
        let position = |row: usize| rows.partition_point(|&other| other < row);
        stratum.solve(self, set, &[], |row| eta[position(row)]);
        out.fill([0.0; 2]);
        for (k, &row) in stratum.members.iter().enumerate() {
            out[position(row)] = [stratum.slopes[k], stratum.expected[k]];
        }
    }
}
