//! The rows that a fitter drops, and what it counts among those that remain.

use super::effects::{runs, Effect, Effects, Partition};

/// The levels whose rows a fitter drops, again and again until there are none.
#[derive(Clone)]
pub(super) struct Dropping {
    singletons: bool,
    /// If it drops a level whose responses are all at one end of their range, each row's end.
    ends: Option<Vec<f64>>,
}

impl Dropping {
    pub fn new(singletons: bool, ends: Option<Vec<f64>>) -> Self {
        Self { singletons, ends }
    }

    /// The rows of a level that go once the sorted rows in `run` have.
    fn dropped(&self, factor: &Effect, run: &[(usize, usize)], out: &mut Vec<usize>) {
        let members = factor.levels.members.group(run[0].0);
        let left = || members.iter().filter(|&row| run.binary_search_by_key(row, |x| x.1).is_err());
        let is_at_end = |ends: &Vec<f64>| {
            let first = left().next().map_or(0.0, |&row| ends[row]);
            first != 0.0 && left().all(|&row| ends[row] == first)
        };
        let is_alone = self.singletons && members.len() == run.len() + 1;
        if is_alone || self.ends.as_ref().is_some_and(is_at_end) {
            out.extend(left());
        }
    }

    /// A row that is alone in a level is fitted exactly, unless that has only slopes.
    pub fn drops_only_fitted_rows(&self, effects: &Effects) -> bool {
        !self.singletons || effects.factors.iter().all(|factor| factor.has_intercept)
    }

    /// The most singletons that go with this many `rows`. Each empties a level of its own, and a
    /// row is in one level of each factor.
    pub fn most_singletons(&self, effects: &Effects, rows: usize) -> usize {
        let factors = effects.factors.iter().filter(|_| self.singletons);
        let mut sizes: Vec<usize> = factors.flat_map(|x| x.levels.members.sizes()).collect();
        sizes.sort_unstable();
        let mut emptied = 0;
        let is_possible = |&(before, size): &(usize, usize)| {
            emptied += size;
            emptied <= effects.factors.len() * (rows + before + 1)
        };
        sizes.into_iter().enumerate().take_while(is_possible).count()
    }

    /// Some sorted `rows`, and all that go with them.
    pub fn with_dropped(&self, effects: &Effects, rows: &[usize]) -> Vec<usize> {
        let mut all = rows.to_vec();
        while self.singletons || self.ends.is_some() {
            let mut further = Vec::new();
            for factor in &effects.factors {
                runs(&factor.levels.sorted(&all))
                    .for_each(|x| self.dropped(factor, x, &mut further));
            }
            if further.is_empty() {
                break;
            }
            all.append(&mut further);
            all.sort_unstable();
            all.dedup();
        }
        all
    }
}

/// The levels of a factor that lie in more than one cluster.
pub(super) struct Straddling(Vec<usize>);

impl Straddling {
    fn straddles(levels: &Partition, level: usize, clusters: &Partition, gone: &[usize]) -> bool {
        let left =
            levels.members.group(level).iter().filter(|row| gone.binary_search(row).is_err());
        let mut labels = left.map(|&row| clusters.labels[row]);
        labels.next().is_some_and(|first| labels.any(|label| label != first))
    }

    pub fn new(levels: &Partition, clusters: &Partition) -> Self {
        Self((0..levels.count()).filter(|&k| Self::straddles(levels, k, clusters, &[])).collect())
    }

    /// Whether there is none without the sorted rows that have `gone`.
    pub fn is_nested(&self, levels: &Partition, clusters: &Partition, gone: &[usize]) -> bool {
        self.0.len() <= gone.len()
            && !self.0.iter().any(|&level| Self::straddles(levels, level, clusters, gone))
    }
}

/// The number of sets of levels of two factors that the remaining rows connect.
pub(super) fn components([first, second]: [&Partition; 2], gone: &[usize]) -> usize {
    fn root(parents: &mut [usize], mut node: usize) -> usize {
        while parents[node] != node {
            parents[node] = parents[parents[node]];
            node = parents[node];
        }
        node
    }
    let mut parents: Vec<usize> = (0..first.count() + second.count()).collect();
    let mut count = first.count_without(gone) + second.count_without(gone);
    let mut gone = gone.iter().peekable();
    for row in (0..first.labels.len()).filter(|row| gone.next_if_eq(&row).is_none()) {
        let ends = [first.labels[row], first.count() + second.labels[row]];
        let [a, b] = ends.map(|node| root(&mut parents, node));
        parents[a] = b;
        count -= usize::from(a != b);
    }
    count
}
