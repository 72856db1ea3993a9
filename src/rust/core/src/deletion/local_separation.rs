//! Separation within one block, as when a deletion takes a small centre's only event.
//!
//! The limiting model is then the same model without some more rows, so no test of all the data is
//! needed to find it. Those rows join the unit, and the larger unit is deleted like any other.

use super::linearization::{Linearization, Workspace};
use crate::error::Result;
use crate::estimate::recession::{design_basis, is_respected, recession_of};
use crate::interface::{negligible_move, Blocks, Information, Removal};
use crate::kernel::{distinct, Rows, Vector};
use crate::predictor::{Design, Linear};

/// A direction that only the rows of `block` determine, and that separates them without `own`.
fn block_recession<'a>(
    linearization: &'a Linearization<'a>,
    Blocks { design, likelihood }: Blocks,
    block: usize,
    own: &[usize],
) -> Result<Option<Vector>> {
    let (model, members) = (linearization.model, design.blocks().group(block));
    let Some(part) = likelihood.part(members, members.len()) else { return Ok(None) };
    let Some(separable) = part.likelihood.separable() else { return Ok(None) };
    let own: Vec<usize> = own.iter().filter_map(|row| members.binary_search(row).ok()).collect();
    if separable.summed_constraints(Removal::of(&own))?.iter().all(|&weight| weight == 0.0) {
        return Ok(None);
    }
    let (mut workspace, mut unused) = (Workspace::default(), vec![0.0; model.dimension()]);
    linearization.step(members, Information::Expected, &mut workspace, &mut unused)?;
    let Some(private) = workspace.unidentified else { return Ok(None) };
    let (map, local) = (design.map(block).times(&private), design.local().rows());
    let map = Rows::new(&map, private.ncols());
    let rows: Vec<f64> =
        members.iter().flat_map(|&row| Vec::from(map.combine(local.row(row)).data)).collect();
    let narrow = Linear::tangent(vec![0.0; members.len()], Rows::new(&rows, map.width()), |_| 1.0);
    let narrow = Design::Dense(&narrow);
    let Some(basis) = design_basis(model.control, narrow)? else { return Ok(None) };
    let found = recession_of(model.control, narrow, &basis, separable, Removal::of(&own))?;
    Ok(found.map(|direction| private * direction))
}

/// The sorted `rows` and those that are then separated within their blocks, if there are any.
pub fn with_separated_rows<'a>(
    linearization: &'a Linearization<'a>,
    rows: &[usize],
) -> Result<Option<Vec<usize>>> {
    let equations = linearization.model.equations;
    let (Some(blocks), Some(separation)) = (equations.blocks(), equations.separation()) else {
        return Ok(None);
    };
    let (removal, mut gone) = (Removal::of(rows), rows.to_vec());
    for (block, own) in blocks.design.split(rows) {
        let Some(direction) = block_recession(linearization, blocks, block, &own)? else {
            continue;
        };
        // Other rows may move too, with weights too small to have shown it.
        let moves = separation.predictor.moves(direction.as_slice());
        let tightest = separation.likelihood.tightest_constraint(&moves, removal);
        if tightest.is_some_and(|tightest| is_respected(tightest, &moves)) {
            let negligible = negligible_move(&moves);
            gone.extend(
                (0..moves.len())
                    .filter(|&row| moves[row].abs() > negligible && equations.counts(row)),
            );
        }
    }
    let gone = distinct(gone);
    Ok((gone.len() > rows.len()).then_some(gone))
}
