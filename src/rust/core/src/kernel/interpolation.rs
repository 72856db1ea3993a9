//! The polynomial of a given total degree through values on a simplex of a grid, in Newton's form.
//!
//! The nodes are the sums of up to that many steps along the axes, with no step backwards.

use std::collections::BTreeMap;

use super::products::Rows;
use super::vectors::add_scaled;

/// The nodes, by rising degree. Each is the sorted list of the axes of its steps.
pub fn nodes(dimension: usize, degree: usize) -> Vec<Vec<usize>> {
    let (mut nodes, mut next) = (vec![Vec::new()], 0);
    while next < nodes.len() && nodes[next].len() < degree {
        let first = nodes[next].last().copied().unwrap_or(0);
        for axis in first..dimension {
            nodes.push([&nodes[next][..], &[axis]].concat());
        }
        next += 1;
    }
    nodes
}

/// How many there are.
pub fn node_count(dimension: usize, degree: usize) -> f64 {
    (1..=degree).map(|k| (dimension + k) as f64 / k as f64).product()
}

/// A polynomial with several values.
pub struct Interpolant {
    /// For each node but the first: that before its last step, the axis of that step, and how many
    /// steps it has along that axis.
    steps: Vec<(usize, usize, f64)>,
    /// The number of nodes below the top degree.
    lower: usize,
    /// The forward differences at the first node, one row for each node.
    differences: Vec<f64>,
}

impl Interpolant {
    /// Through one row of `values` at each of the [`nodes`].
    pub fn new(nodes: &[Vec<usize>], mut values: Vec<f64>) -> Self {
        let index: BTreeMap<&[usize], usize> = nodes.iter().map(|x| &x[..]).zip(0..).collect();
        let count = |node: &[usize], axis: usize| node.iter().filter(|&&x| x == axis).count();
        let (width, top) = (values.len() / nodes.len(), &nodes[nodes.len() - 1]);
        for axis in 0..top.last().map_or(0, |last| last + 1) {
            for order in 1..=top.len() {
                for (k, node) in nodes.iter().enumerate().rev() {
                    if count(node, axis) >= order {
                        let mut before = node.clone();
                        before.remove(node.partition_point(|&x| x < axis));
                        let (earlier, own) = values.split_at_mut(k * width);
                        let source = &earlier[index[&before[..]] * width..][..width];
                        add_scaled(&mut own[..width], -1.0, source);
                    }
                }
            }
        }
        let step = |node: &Vec<usize>| {
            let (&axis, before) = node.split_last()?;
            Some((index[before], axis, count(node, axis) as f64))
        };
        let lower = nodes.partition_point(|node| node.len() < top.len());
        Self { steps: nodes.iter().filter_map(step).collect(), lower, differences: values }
    }

    fn sum(&self, point: &[f64], width: usize, terms: usize) -> Vec<f64> {
        let rows = Rows::new(&self.differences, self.differences.len() / (self.steps.len() + 1));
        let (mut weights, mut sum) = (Vec::with_capacity(terms), vec![0.0; width]);
        weights.push(1.0);
        for (k, &(before, axis, count)) in self.steps[..terms - 1].iter().enumerate() {
            weights.push(weights[before] * (point[axis] - count + 1.0) / count);
            add_scaled(&mut sum, weights[k + 1], &rows.row(k + 1)[..width]);
        }
        add_scaled(&mut sum, 1.0, &rows.row(0)[..width]);
        sum
    }

    /// The first `width` values at `point`, which is measured in steps.
    pub fn at(&self, point: &[f64], width: usize) -> Vec<f64> {
        self.sum(point, width, self.steps.len() + 1)
    }

    /// The same without the terms of the top degree.
    pub fn roughly_at(&self, point: &[f64], width: usize) -> Vec<f64> {
        self.sum(point, width, self.lower)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_polynomial_is_its_own_interpolant() {
        let f = |x: &[f64]| [(1.0 + x[0] - 2.0 * x[1] + 0.5 * x[2]).powi(4), x[0] * x[2].powi(2)];
        let nodes = nodes(3, 4);
        assert_eq!(nodes.len() as f64, node_count(3, 4).round());
        let place = |node: &Vec<usize>| {
            [0, 1, 2].map(|axis| node.iter().filter(|&&x| x == axis).count() as f64)
        };
        let found = Interpolant::new(&nodes, nodes.iter().flat_map(|x| f(&place(x))).collect());
        let point = [-1.7, 0.4, 5.2];
        assert!(found.at(&point, 2).iter().zip(f(&point)).all(|(a, b)| (a - b).abs() < 1e-9));
        assert!((found.roughly_at(&point, 2)[1] - f(&point)[1]).abs() < 1e-9);
    }
}
