//! The score of a linear predictor at many points, in one pass over the data.

use std::ops::Range;

use crate::error::Result;
use crate::interface::{Evaluation, Likelihood, Removal, Totals};
use crate::kernel::{cut, map_spans, Control, Rows, Vector, BLOCK};
use crate::predictor::{Linear, Sparse};

/// The most predictors to hold at once, when each point needs those of every row.
const MOST_PREDICTORS: usize = 4 * BLOCK * BLOCK;

/// With fewer points than this, a likelihood's own pass over many is no faster.
const FEW_POINTS: usize = 3;

/// By the likelihood's own pass where that will do, and otherwise by products with the design.
pub fn evaluate(
    control: &Control,
    linear: &Linear,
    sparse: Option<&Sparse>,
    likelihood: &dyn Likelihood,
    points: Rows,
    removals: &[Removal],
) -> Result<Vec<Evaluation>> {
    let deletes = removals.iter().all(|removal| removal.keep == 0.0);
    let batches = likelihood.batch_evaluation().filter(|_| deletes && points.count() >= FEW_POINTS);
    let Some(batches) = batches else {
        return by_products(control, linear, likelihood, points, removals);
    };
    let complete = |(k, found): (usize, Option<Evaluation>)| match found {
        Some(found) => Ok(found),
        None => {
            Ok(by_products(control, linear, likelihood, points.part(k..k + 1), &removals[k..=k])?
                .remove(0))
        }
    };
    let found = batches.evaluate_points(control, linear, sparse, points, removals)?;
    found.into_iter().enumerate().map(complete).collect()
}

fn by_products(
    control: &Control,
    linear: &Linear,
    likelihood: &dyn Likelihood,
    points: Rows,
    removals: &[Removal],
) -> Result<Vec<Evaluation>> {
    let (n, structure) = (likelihood.rows(), likelihood.structure());
    // Two matrix products for each block of rows: points to predictors, and slopes to scores.
    let sum_over = |span: Range<usize>, height: usize, some: Range<usize>| {
        let (points, removals) = (points.part(some.clone()), &removals[some]);
        let mut totals = vec![Totals::default(); points.count()];
        let (mut scores, mut values) = (vec![0.0; points.count() * points.width()], Vec::new());
        for block in cut(span, height) {
            control.check()?;
            let indices = block.start * structure.predictors..block.end * structure.predictors;
            let design = linear.rows().part(indices.clone());
            values.clear();
            points.iter().for_each(|_| values.extend_from_slice(&linear.base()[indices.clone()]));
            design.add_products(points, &mut values);
            for (k, eta) in values.chunks_exact_mut(indices.len()).enumerate() {
                totals[k] += likelihood.evaluate(block.start, eta, removals[k])?;
            }
            design.add_combinations(Rows::new(&values, indices.len()), &mut scores);
        }
        let scores = scores.chunks_exact(points.width()).map(Vector::from_column_slice);
        Ok(totals.into_iter().zip(scores).collect::<Vec<_>>())
    };
    let sums = if structure.by_blocks {
        let mut parts = map_spans(n, |span| sum_over(span, BLOCK, 0..points.count()))?.into_iter();
        let mut sums = parts.next().unwrap_or_default();
        for part in parts {
            for (sum, term) in sums.iter_mut().zip(part) {
                sum.0 += term.0;
                sum.1 += term.1;
            }
        }
        sums
    } else {
        let groups = cut(0..points.count(), MOST_PREDICTORS / n);
        groups.map(|some| sum_over(0..n, n, some)).collect::<Result<Vec<_>>>()?.concat()
    };
    let evaluation = |(totals, score): (Totals, Vector)| Evaluation {
        is_valid: totals.is_valid(),
        score,
        totals,
    };
    Ok(sums.into_iter().map(evaluation).collect())
}
