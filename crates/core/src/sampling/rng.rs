//! The source of chance.

/// The random number generator of all draws. It is portable, so that a seed gives the same draws on
/// every machine.
pub(super) type Rng = rand::rngs::Xoshiro256PlusPlus;
