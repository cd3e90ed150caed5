//! Communication-closed rounds (property B1).

use std::fmt::{self, Display};

use super::encoding::{Encoded, Reader, Writer};

/// A process's round, and a tally of the messages of that round and of each later one.
pub(super) struct Rounds<Tally> {
    pub number: u64,
    pub current: Tally,
    /// In falling order of round, so that the next one is last.
    later: Vec<(u64, Tally)>,
}

impl<Tally: Default> Rounds<Tally> {
    pub fn first() -> Self {
        Self { number: 1, current: Tally::default(), later: Vec::new() }
    }

    /// Where a message of `round` is counted, or `None` if that round is over.
    pub fn tally(&mut self, round: u64) -> Option<&mut Tally> {
        if round <= self.number {
            return (round == self.number).then_some(&mut self.current);
        }
        let place = self.later.binary_search_by(|(held, _)| round.cmp(held));
        let index = place.unwrap_or_else(|index| {
            self.later.insert(index, (round, Tally::default()));
            index
        });
        Some(&mut self.later[index].1)
    }

    pub fn enter_next(&mut self) {
        self.number += 1;
        let waiting = self.later.pop_if(|(round, _)| *round == self.number);
        self.current = waiting.map(|(_, tally)| tally).unwrap_or_default();
    }
}

impl<Tally: Encoded> Encoded for Rounds<Tally> {
    fn write<'a>(&'a self, writer: &mut Writer<'a>) {
        writer.number(self.number);
        self.current.write(writer);
        writer.number(self.later.len() as u64);
        for (round, tally) in &self.later {
            writer.number(*round);
            tally.write(writer);
        }
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (number, current) = (reader.round()?, Tally::read(reader)?);
        let mut later = Vec::new();
        let mut previous = u64::MAX;
        for _ in 0..reader.number()? {
            previous = reader.round().filter(|&round| number < round && round < previous)?;
            later.push((previous, Tally::read(reader)?));
        }
        Some(Self { number, current, later })
    }
}

impl<Tally: Display> Display for Rounds<Tally> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "round {}: {}", self.number, self.current)?;
        let mut later = self.later.iter().rev();
        later.try_for_each(|(round, tally)| write!(formatter, "; round {round}: {tally}"))
    }
}
