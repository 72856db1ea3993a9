//! Which sums of some targets can still be estimated without a unit, when not all of them can.

use super::method::Deletion;
use super::results::Batch;
use crate::error::Result;
use crate::fit::lost::tolerance;
use crate::fit::targets::Targets;
use crate::kernel::{sorted_singular, Matrix};
use crate::units::Units;

/// For each unit, a basis of those sums of linear `targets`, by columns.
pub fn estimable_sums(deletion: Deletion, units: &Units, targets: &Targets) -> Result<Vec<Matrix>> {
    let (count, allowed) = (targets.count(), tolerance(deletion.fit().resolution()));
    let (directions, root) = targets.gradients().clone().qr().unpack();
    let sums = |batch: &Batch, k: usize| {
        let Some(lost) = batch.lost.get(&k).and_then(|lost| lost.unidentified.as_ref()) else {
            return Matrix::identity(count, count);
        };
        let (sines, vectors) = sorted_singular(&lost.tr_mul(&directions));
        let involved = sines.iter().filter(|&&sine| sine > allowed).count();
        let kept = vectors.columns(involved, vectors.ncols() - involved);
        root.is_square()
            .then(|| root.solve_upper_triangular(&kept))
            .flatten()
            .unwrap_or(Matrix::zeros(count, 0))
    };
    deletion.collect(units, |batch| Ok((0..batch.units.len()).map(|k| sums(batch, k)).collect()))
}
