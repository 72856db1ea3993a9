//! Cuts work into parts whose bounds do not depend on the number of threads.
//!
//! Parts are always combined in order, so sums round the same way on any machine.

use std::ops::Range;

use rayon::prelude::*;

use super::control::Control;
use crate::error::Result;

/// Rows that are multiplied at a time: enough to fill the kernels, few enough to stay in cache.
pub const BLOCK: usize = 256;

/// Large sums are collected in this many parts, whatever the number of threads.
pub const PARTS: usize = 8;

/// Consecutive ranges of at most `size` that cover `range`.
pub fn cut(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size.max(1)).map(move |start| start..end.min(start + size.max(1)))
}

/// Applies `work` in parallel to a few long spans of `count` rows.
pub fn map_spans<T: Send>(
    count: usize,
    work: impl Fn(Range<usize>) -> Result<T> + Sync + Send,
) -> Result<Vec<T>> {
    let span = count.div_ceil(32 * BLOCK).max(8) * BLOCK;
    if count <= span {
        return Ok(vec![work(0..count)?]);
    }
    cut(0..count, span).collect::<Vec<_>>().into_par_iter().map(work).collect()
}

/// Applies `work` in parallel to batches of unit indices, as one stage of the progress report.
pub fn map_batches<T: Send>(
    control: &Control,
    count: usize,
    work: impl Fn(&[usize]) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    control.begin_stage(count);
    let batches: Vec<_> = cut(0..count, (count / 32).clamp(1, BLOCK)).collect();
    let run = |batch: Range<usize>| {
        control.check()?;
        let result = work(&batch.clone().collect::<Vec<_>>());
        control.advance(batch.len());
        result
    };
    batches.into_par_iter().with_max_len(1).map(run).collect()
}

/// Applies `work` in parallel to each of `items`, as one stage of the progress report.
pub fn map_each<I: Sync, T: Send>(
    control: &Control,
    items: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    control.begin_stage(items.len());
    let run = |item: &I| {
        control.check()?;
        let result = work(item);
        control.advance(1);
        result
    };
    items.par_iter().with_max_len((items.len() / 32).clamp(1, BLOCK)).map(run).collect()
}

/// The sums of `count` terms of this `width`, each of which `add` adds to its second argument.
///
/// Their rounding does not grow with the count: short runs are joined by Kahan's method.
pub fn accurate_sums(
    count: usize,
    width: usize,
    mut add: impl FnMut(usize, &mut [f64]),
) -> Vec<f64> {
    const RUN: usize = 32;
    let (mut sums, mut run) = (vec![0.0; width], vec![0.0; width]);
    for terms in cut(0..count, RUN) {
        terms.for_each(|term| add(term, &mut run));
        // What an addition loses starts the next run.
        for (sum, part) in sums.iter_mut().zip(&mut run) {
            let before = std::mem::replace(sum, *sum + *part);
            *part -= *sum - before;
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_sum_of_equal_terms_keeps_its_digits() {
        let sum = accurate_sums(1_000_000, 1, |_, sums| sums[0] += 0.1)[0];
        assert!((sum / 1e5 - 1.0).abs() < 1e-15);
    }
}
