//! Sums the fourth power of a polynomial, which is most of the work of building one.
//!
//! It is symmetric, so only the entries `a <= b <= c <= d` are summed, as products of the quadratic
//! monomials `a b` and `c d`. The layout is that of polynomial.rs.

use rayon::prelude::*;

use crate::interface::RankOneTerm;
use crate::kernel::triangle::triangle_size;
use crate::kernel::{cut, product, Rows};

/// How many values of `c` share one matrix product.
const GROUP: usize = 5;

/// The position of the first cubic monomial whose last variable is `c`.
fn first_cubic(c: usize) -> usize {
    c * (c + 1) * (c + 2) / 6
}

/// Adds the sorted entries of some `terms`, given their `directions` and a row for each
/// quadratic monomial in those.
pub fn add_sorted(power: &mut [f64], directions: Rows, quadratics: Rows, terms: &[RankOneTerm]) {
    let (p, mut rest, mut parts) = (directions.width(), power, Vec::new());
    for group in cut(0..p, GROUP) {
        let (part, tail) =
            rest.split_at_mut((first_cubic(group.end) - first_cubic(group.start)) * p);
        parts.push((group, part));
        rest = tail;
    }
    parts.into_par_iter().for_each(|(group, part)| {
        let width: usize = group.clone().map(|c| p - c).sum();
        let mut right = Vec::with_capacity(terms.len() * width);
        for (direction, term) in directions.iter().zip(terms) {
            for c in group.clone() {
                let scale = term.series[3] * direction[c];
                right.extend(direction[c..].iter().map(|x| scale * x));
            }
        }
        let lower = quadratics.part(0..triangle_size(group.end));
        let products = product(lower.view(), Rows::new(&right, width).view());
        let (mut rows, mut first) = (part.chunks_exact_mut(p), 0);
        for c in group {
            for (found, row) in
                products.chunks_exact(width).take(triangle_size(c + 1)).zip(&mut rows)
            {
                row[c..].iter_mut().zip(&found[first..]).for_each(|(sum, x)| *sum += x);
            }
            first += p - c;
        }
    });
}

/// Copies the sorted entries to the others.
pub fn fill_unsorted(power: &mut [f64], p: usize) {
    let place = |[a, b, c, d]: [usize; 4]| (first_cubic(c) + triangle_size(b) + a) * p + d;
    for (b, c) in (0..p).flat_map(|c| (0..=c).map(move |b| (b, c))) {
        for (a, d) in (0..=b).flat_map(|a| (0..c).map(move |d| (a, d))) {
            let mut sorted = [a, b, c, d];
            sorted.sort_unstable();
            power[place([a, b, c, d])] = power[place(sorted)];
        }
    }
}
