//! Sums over ranges by a segment tree, in O(log n) a range.
//!
//! A difference of two running sums would be quicker, but loses a range's digits to any much larger
//! term outside it. Here nothing is ever subtracted.

use std::ops::Range;

use super::vectors::add_scaled;

/// Visits the nodes that make up `range`. Leaf `k` is node `leaves + k`, and node `k` is the parent
/// of `2 k` and `2 k + 1`.
#[inline]
fn for_each_node(leaves: usize, range: Range<usize>, mut visit: impl FnMut(usize)) {
    let (mut low, mut high) = (leaves + range.start, leaves + range.end);
    while low < high {
        if low % 2 == 1 {
            visit(low);
        }
        if high % 2 == 1 {
            visit(high - 1);
        }
        (low, high) = (low.div_ceil(2), high / 2);
    }
}

/// A list of vectors, ready to be summed over any range.
pub struct RangeSums {
    nodes: Vec<f64>,
    leaves: usize,
    width: usize,
}

impl RangeSums {
    /// `values` holds one vector of `width` numbers after another.
    pub fn new(values: &[f64], width: usize) -> Self {
        let leaves = values.len() / width;
        let mut nodes = [values, values].concat();
        for node in (1..leaves).rev() {
            for k in 0..width {
                nodes[node * width + k] =
                    nodes[2 * node * width + k] + nodes[(2 * node + 1) * width + k];
            }
        }
        Self { nodes, leaves, width }
    }

    /// Adds `scale` times the sum over `range` to `sum`.
    #[inline]
    pub fn add_to(&self, sum: &mut [f64], scale: f64, range: Range<usize>) {
        for_each_node(self.leaves, range, |node| {
            add_scaled(sum, scale, &self.nodes[node * self.width..]);
        });
    }

    /// The sum over `range`, when each vector is one number.
    #[inline]
    pub fn sum(&self, range: Range<usize>) -> f64 {
        let mut sum = [0.0];
        self.add_to(&mut sum, 1.0, range);
        sum[0]
    }
}

/// For each of `leaves` positions, the sum of `scale * vector` over the terms whose range holds it.
pub fn sum_covering<'v>(
    leaves: usize,
    width: usize,
    terms: impl Iterator<Item = (Range<usize>, f64, &'v [f64])>,
) -> Vec<f64> {
    let mut nodes = vec![0.0; 2 * leaves * width];
    for (range, scale, vector) in terms {
        for_each_node(leaves, range, |node| add_scaled(&mut nodes[node * width..], scale, vector));
    }
    for node in 2..2 * leaves {
        for k in 0..width {
            nodes[node * width + k] += nodes[node / 2 * width + k];
        }
    }
    nodes.split_off(leaves * width)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranges(count: usize) -> impl Iterator<Item = Range<usize>> {
        (0..=count).flat_map(|end| (0..=end).map(move |start| start..end))
    }

    #[test]
    fn every_range_keeps_its_digits_beside_far_larger_terms() {
        for count in 1..20 {
            let values: Vec<f64> = (0..count).map(|k| (300.0 * f64::from(k).sin()).exp()).collect();
            let sums = RangeSums::new(&values, 1);
            for range in ranges(values.len()) {
                let wanted: f64 = values[range.clone()].iter().sum();
                assert!((sums.sum(range) - wanted).abs() <= 1e-15 * wanted);
            }
        }
    }

    #[test]
    fn each_position_gets_exactly_the_ranges_that_hold_it() {
        for count in 1..20 {
            let size = |range: &Range<usize>| (range.start * 31 + range.end) as f64;
            let terms = ranges(count).map(|range| (range.clone(), size(&range), &[1.0, -2.0][..]));
            let sums = sum_covering(count, 2, terms);
            for position in 0..count {
                let holding = ranges(count).filter(|range| range.contains(&position));
                let wanted: f64 = holding.map(|range| size(&range)).sum();
                assert_eq!(sums[2 * position..][..2], [wanted, -2.0 * wanted]);
            }
        }
    }
}
