//! The check of every answer: a fast system that answers wrongly has no figure.

use crate::{Answer, Proposal};

/// An answer that no correct system gives.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum WrongAnswer {
    /// A call's answers do not match its proposals in number.
    #[error("a call with {proposals} proposals got {answers} answers")]
    Count {
        /// How many were sent.
        proposals: usize,
        /// How many came back.
        answers: usize,
    },
    /// Validity is broken.
    #[error("{0:?} was decided with a value that nobody proposed")]
    NotProposed(String),
    /// Agreement is broken.
    #[error("rivals were told different decisions for {0:?}")]
    Disagreement(String),
    /// The `chosen` flag is wrong.
    #[error("the answer for {0:?} has a `chosen` flag that contradicts its value")]
    Chosen(String),
}

/// One client's call and what came back.
#[derive(Default)]
pub(crate) struct Exchange {
    pub(crate) proposals: Vec<Proposal>,
    pub(crate) answers: Vec<Answer>,
}

/// Checks the exchanges of all the clients that proposed the same fresh names.
pub(crate) fn check(rivals: &[Exchange]) -> Result<(), WrongAnswer> {
    for rival in rivals {
        let (proposals, answers) = (rival.proposals.len(), rival.answers.len());
        if proposals != answers {
            return Err(WrongAnswer::Count { proposals, answers });
        }
    }
    let Some((first, others)) = rivals.split_first() else { return Ok(()) };
    for (index, Answer { value: decided, .. }) in first.answers.iter().enumerate() {
        let name = || first.proposals[index].name.clone();
        if others.iter().any(|rival| rival.answers[index].value != decided) {
            return Err(WrongAnswer::Disagreement(name()));
        }
        let mut proposed = false;
        for rival in rivals {
            let won = rival.proposals[index].value == decided;
            if rival.answers[index].chosen != won {
                return Err(WrongAnswer::Chosen(name()));
            }
            proposed |= won;
        }
        if !proposed {
            return Err(WrongAnswer::NotProposed(name()));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn told(proposed: &'static str, decided: &'static str, chosen: bool) -> Exchange {
        Exchange {
            proposals: vec![Proposal { name: "n".into(), value: proposed.into() }],
            answers: vec![Answer { chosen, value: decided.into() }],
        }
    }

    #[test]
    fn right_answers_pass() {
        assert_eq!(check(&[told("a", "a", true)]), Ok(()));
        assert_eq!(check(&[told("a", "b", false), told("b", "b", true)]), Ok(()));
        assert_eq!(check(&[told("", "", true), told("", "", true)]), Ok(()));
    }

    #[test]
    fn an_uncontended_proposal_must_be_chosen() {
        assert_eq!(check(&[told("a", "b", false)]), Err(WrongAnswer::NotProposed("n".into())));
        assert_eq!(check(&[told("a", "a", false)]), Err(WrongAnswer::Chosen("n".into())));
    }

    #[test]
    fn rivals_must_agree_and_only_the_winner_is_chosen() {
        let split = [told("a", "a", true), told("b", "b", true)];
        assert_eq!(check(&split), Err(WrongAnswer::Disagreement("n".into())));
        let both = [told("a", "a", true), told("b", "a", true)];
        assert_eq!(check(&both), Err(WrongAnswer::Chosen("n".into())));
    }

    #[test]
    fn every_proposal_needs_an_answer() {
        let short = Exchange { answers: Vec::new(), ..told("b", "a", false) };
        let error = WrongAnswer::Count { proposals: 1, answers: 0 };
        assert_eq!(check(&[told("a", "a", true), short]), Err(error));
    }
}
