//! The groups of rows that are deleted together.

use crate::error::{check_indices, check_length, Result};
use crate::kernel::distinct;

/// A list of units. Each is a sorted set of rows, and two units may overlap.
#[derive(Debug, Clone)]
pub enum Units {
    /// Each of this many rows, alone.
    Rows(usize),
    /// Unit `k` holds `members[starts[k]..starts[k + 1]]`.
    Groups { members: Vec<usize>, starts: Vec<usize> },
}

impl Units {
    /// Some sorted `rows`, label by label.
    pub(crate) fn split_by(
        rows: impl Iterator<Item = usize>,
        labels: &[usize],
    ) -> Vec<(usize, Vec<usize>)> {
        let mut rows: Vec<usize> = rows.collect();
        rows.sort_by_key(|&row| labels[row]);
        let runs = rows.chunk_by(|&a, &b| labels[a] == labels[b]);
        runs.map(|run| (labels[run[0]], run.to_vec())).collect()
    }

    /// Cuts `members`, which index `rows` rows, into groups of the given sizes.
    pub fn from_sizes(members: &[usize], sizes: &[usize], rows: usize) -> Result<Self> {
        check_indices("the members of the sets", members, rows)?;
        check_length("the members of the sets", members.len(), sizes.iter().sum())?;
        let mut rest = members;
        Ok(Self::from_groups(sizes.iter().map(|&size| {
            let (group, tail) = rest.split_at(size);
            rest = tail;
            group.to_vec()
        })))
    }

    /// One group for each label from 0 to the largest.
    pub fn from_labels(labels: &[usize]) -> Self {
        let count = labels.iter().max().map_or(0, |last| last + 1);
        let mut starts = vec![0; count + 1];
        for &label in labels {
            starts[label + 1] += 1;
        }
        for label in 0..count {
            starts[label + 1] += starts[label];
        }
        let (mut members, mut next) = (vec![0; labels.len()], starts.clone());
        for (row, &label) in labels.iter().enumerate() {
            members[next[label]] = row;
            next[label] += 1;
        }
        Self::Groups { members, starts }
    }

    /// One group for each code from 1 to the largest. A row whose code is 0 is in none.
    pub fn from_codes(codes: &[i32]) -> Result<Self> {
        let labels: Vec<usize> = codes.iter().map(|&code| code as usize).collect();
        check_indices("the clusters", &labels, codes.len() + 1)?;
        let mut units = Self::from_labels(&labels);
        if let Self::Groups { starts, .. } = &mut units {
            starts.drain(..1.min(starts.len() - 1));
        }
        Ok(units)
    }

    pub(crate) fn from_groups(groups: impl IntoIterator<Item = Vec<usize>>) -> Self {
        let (mut members, mut starts) = (Vec::new(), vec![0]);
        for group in groups {
            members.extend(distinct(group));
            starts.push(members.len());
        }
        Self::Groups { members, starts }
    }

    /// The number of units.
    pub fn count(&self) -> usize {
        match self {
            Self::Rows(count) => *count,
            Self::Groups { starts, .. } => starts.len() - 1,
        }
    }

    /// The rows of a unit. The index is borrowed so that a lone row needs no storage.
    pub fn rows<'a>(&'a self, unit: &'a usize) -> &'a [usize] {
        match self {
            Self::Rows(_) => std::slice::from_ref(unit),
            Self::Groups { .. } => self.group(*unit),
        }
    }

    /// The rows of one of a list of groups.
    #[inline(always)]
    pub(crate) fn group(&self, group: usize) -> &[usize] {
        match self {
            Self::Rows(_) => &[],
            Self::Groups { members, starts } => &members[starts[group]..starts[group + 1]],
        }
    }

    /// The number of rows in each.
    pub(crate) fn sizes(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.count()).map(|unit| self.rows(&unit).len())
    }

    /// The most units that this many `rows` can fill.
    pub(crate) fn fitting_within(&self, rows: usize) -> usize {
        let mut sizes: Vec<usize> = self.sizes().filter(|&size| size > 0).collect();
        sizes.sort_unstable();
        let mut filled = 0;
        let fits = |size: &usize| {
            filled += size;
            filled <= rows
        };
        sizes.into_iter().take_while(fits).count()
    }

    /// The sorted rows of several units together.
    pub(crate) fn union(&self, units: &[usize]) -> Vec<usize> {
        distinct(units.iter().flat_map(|unit| self.rows(unit)).copied())
    }
}

/// Groups that do not overlap, with the group of each row.
pub struct Groups {
    labels: Vec<usize>,
    sizes: Vec<usize>,
    /// The numbers of groups that have rows, and of those rows.
    totals: (usize, usize),
}

impl Groups {
    /// Some groups of this many `rows`.
    pub fn new(units: &Units, rows: usize) -> Self {
        let mut labels = vec![usize::MAX; rows];
        let label = |unit: usize| units.rows(&unit).iter().map(|&row| labels[row] = unit).count();
        let sizes: Vec<usize> = (0..units.count()).map(label).collect();
        let totals = (sizes.iter().filter(|&&size| size > 0).count(), sizes.iter().sum());
        Self { labels, sizes, totals }
    }

    /// The group of a row, if it is in any.
    pub(crate) fn of(&self, row: usize) -> Option<usize> {
        Some(self.labels[row]).filter(|&label| label != usize::MAX)
    }

    /// The groups again, as units.
    pub(crate) fn units(&self) -> Units {
        let grouped = (0..self.labels.len()).filter(|&row| self.of(row).is_some());
        Units::from_groups(Units::split_by(grouped, &self.labels).into_iter().map(|(_, rows)| rows))
    }

    pub(crate) fn size(&self, group: usize) -> usize {
        self.sizes[group]
    }

    /// How many have no row but these.
    pub(crate) fn emptied_by(&self, rows: &[usize]) -> usize {
        if let [row] = *rows {
            return usize::from(self.of(row).is_some_and(|group| self.sizes[group] == 1));
        }
        let mut labels: Vec<usize> = rows.iter().filter_map(|&row| self.of(row)).collect();
        labels.sort_unstable();
        labels.chunk_by(usize::eq).filter(|run| self.sizes[run[0]] == run.len()).count()
    }

    /// The numbers of groups, and of their rows, that remain without these `rows`.
    pub(crate) fn without(&self, rows: &[usize]) -> (usize, usize) {
        let gone = rows.iter().filter_map(|&row| self.of(row)).count();
        (self.totals.0 - self.emptied_by(rows), self.totals.1 - gone)
    }
}
