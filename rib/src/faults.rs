//! What the RIB does about refused changes and route conflicts, and whether they stop it.

use xrl::Error;

/// What to do when the kernel has another program's route for a prefix.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ConflictPolicy {
    #[default]
    Keep,
    Replace,
    Fatal,
}

impl std::str::FromStr for ConflictPolicy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text {
            "keep" => Ok(Self::Keep),
            "replace" => Ok(Self::Replace),
            "fatal" => Ok(Self::Fatal),
            _ => Err(Error::failed(format_args!("{text:.80} is not keep, replace or fatal"))),
        }
    }
}

#[derive(Default)]
pub(crate) struct Faults {
    pub conflict_policy: ConflictPolicy,
    /// `make_errors_fatal` has been called.
    pub errors_are_fatal: bool,
    fatal: Option<Error>,
}

impl Faults {
    /// Passes on the result of a change, and remembers a failure if errors are fatal.
    pub(crate) fn check(&mut self, result: Result<(), Error>) -> Result<(), Error> {
        if self.errors_are_fatal && self.fatal.is_none() {
            self.fatal = result.clone().err();
        }
        result
    }

    /// Reports a conflict and `others` more, and returns whether the FEA is to replace the routes.
    pub(crate) fn conflict(&mut self, description: &str, others: usize) -> bool {
        match self.conflict_policy {
            ConflictPolicy::Keep => {
                tracing::warn!(others, "{description}; ours waits until it is gone");
            }
            ConflictPolicy::Replace => tracing::warn!(others, "{description}; replacing it"),
            ConflictPolicy::Fatal => self.fatal = Some(Error::failed(description)),
        }
        self.conflict_policy == ConflictPolicy::Replace
    }

    /// The error that must stop the RIB, if there is one.
    pub(crate) fn take_fatal(&mut self) -> Option<Error> {
        self.fatal.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_follows_the_policy() {
        for (policy, outcome) in
            [("keep", (false, false)), ("replace", (true, false)), ("fatal", (false, true))]
        {
            let mut faults =
                Faults { conflict_policy: policy.parse().unwrap(), ..Faults::default() };
            assert_eq!((faults.conflict("a conflict", 0), faults.take_fatal().is_some()), outcome);
        }
    }

    #[test]
    fn only_the_first_error_after_make_errors_fatal_stops_the_rib() {
        let mut faults = Faults::default();
        for note in ["before", "first", "second"] {
            assert!(faults.check(Err(Error::failed(note))).is_err());
            faults.errors_are_fatal = true;
        }
        assert_eq!(faults.take_fatal().unwrap().note, "first");
    }
}
