//! Ordering values, with ties broken the same way every time.

/// The positions of the values from largest to smallest, ties in their own order.
pub fn falling_order(values: &[f64]) -> Vec<usize> {
    largest(values, values.len())
}

/// The positions of the `count` largest values, largest first. NaN is left out.
pub fn largest(values: &[f64], count: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..values.len()).filter(|&k| !values[k].is_nan()).collect();
    let falling = |a: &usize, b: &usize| values[*b].total_cmp(&values[*a]).then(a.cmp(b));
    if count < order.len() {
        order.select_nth_unstable_by(count, falling);
        order.truncate(count);
        order.shrink_to_fit();
    }
    order.sort_unstable_by(falling);
    order
}

/// Some indices in rising order, each once.
pub fn distinct(indices: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut indices: Vec<usize> = indices.into_iter().collect();
    indices.sort_unstable();
    indices.dedup();
    indices
}
