//! The most that can be had from `k` rows in all, given the most from each number in each group.

/// The sums of the first 0, 1, 2, ... `values`.
pub fn running_sums(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut sums = vec![0.0];
    values.into_iter().for_each(|value| sums.push(sums[sums.len() - 1] + value));
    sums
}

/// The sums of the largest 0, 1, 2, ... `values`, up to `most` of them.
pub fn largest_sums(values: impl IntoIterator<Item = f64>, most: usize) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    keep_largest(&mut values, most);
    values.sort_unstable_by(|a, b| b.total_cmp(a));
    running_sums(values)
}

pub fn keep_largest(values: &mut Vec<f64>, count: usize) {
    if count < values.len() {
        values.select_nth_unstable_by(count, |a, b| b.total_cmp(a));
        values.truncate(count);
    }
}

/// From the most with exactly `k` to the most with up to `k`, for each `k` from 0 to `most`.
pub fn at_most(exactly: &[f64], most: usize) -> Vec<f64> {
    let mut best = 0.0_f64;
    let up_to = |k: usize| {
        best = exactly.get(k).map_or(best, |&value| best.max(value));
        best
    };
    (0..=most).map(up_to).collect()
}

/// `best` for up to each number of rows, with one more `group` to take them from.
pub fn with_group(best: &[f64], group: &[f64]) -> Vec<f64> {
    let mut joined = best.to_vec();
    for (taken, gain) in group.iter().enumerate().take(best.len()) {
        for (joined, rest) in joined[taken..].iter_mut().zip(best) {
            *joined = joined.max(rest + gain);
        }
    }
    joined
}
