//! What a model must know for separation to be decided, and for its limit to be taken.
//!
//! The data are separated if the likelihood never falls along some direction. Far along it, the
//! likelihood tends to that of a *limiting model*, in which the separated comparisons drop out.

/// Moves that differ by less than this fraction of the largest are equal.
const TIED: f64 = 1e-7;
/// In a risk set, separation shows as a spread of 1 in the step, and so a move of at least 1/2 from
/// the centre. The rest allows for steps that are approximate.
const RISK_SET_RATIO: f64 = 2.4;

/// "The predictor `above` must rise at least as fast as `below`". A missing one is 0.
#[derive(Debug, Clone, Copy)]
pub struct SeparationConstraint {
    /// The predictor that must not fall behind.
    pub above: Option<usize>,
    /// The predictor that must not get ahead.
    pub below: Option<usize>,
}

impl SeparationConstraint {
    /// By how much `moves` respects the constraint; negative if it breaks it.
    pub fn margin(self, moves: &[f64]) -> f64 {
        self.above.map_or(0.0, |row| moves[row]) - self.below.map_or(0.0, |row| moves[row])
    }

    /// The constraint with the least margin.
    pub fn tightest(candidates: impl Iterator<Item = Self>, moves: &[f64]) -> Option<Self> {
        candidates.min_by(|a, b| a.margin(moves).total_cmp(&b.margin(moves)))
    }
}

/// How one predictor's slope responds to a scoring step.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sensitivity {
    /// Its expected information.
    pub weight: f64,
    /// A move of `1 / ratio` takes its slope to zero. The ratio is 0 if it cannot be separated.
    pub ratio: f64,
}

impl Sensitivity {
    /// For a member of risk sets, who is expected to have this many events.
    pub(crate) fn at_risk(expected: f64) -> Self {
        Self { weight: expected, ratio: RISK_SET_RATIO }
    }
}

/// The greatest move that counts as none.
pub(crate) fn negligible_move(moves: &[f64]) -> f64 {
    TIED * moves.iter().fold(0.0, |top, x| x.abs().max(top))
}

/// Splits groups so that two rows stay together only if every direction moves them alike.
///
/// In the limit an event competes only with those who kept pace with it, which is to stratify.
pub(crate) fn split_by_moves(labels: &[usize], directions: &[Vec<f64>]) -> Vec<usize> {
    let mut labels = labels.to_vec();
    for moves in directions {
        let mut order: Vec<usize> = (0..labels.len()).collect();
        order.sort_by(|&a, &b| labels[a].cmp(&labels[b]).then(moves[a].total_cmp(&moves[b])));
        let (tied, mut split) = (negligible_move(moves), vec![0; labels.len()]);
        for pair in order.windows(2) {
            let [a, b] = [pair[0], pair[1]];
            split[b] = split[a] + usize::from(labels[a] != labels[b] || moves[b] - moves[a] > tied);
        }
        labels = split;
    }
    labels
}
