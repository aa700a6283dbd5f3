//! Rate limits by key, in bounded memory.

use std::{convert::Infallible, hash::Hash, num::NonZeroU32, sync::Arc, time::Duration};

use governor::{DefaultDirectRateLimiter, Quota, clock::Clock};
use quick_cache::sync::Cache;
use serde::Deserialize;

use crate::{Client, Error};

/// A steady rate with room for a burst. In configuration it is `{ per_second = 50, burst = 200 }`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "RateFields")]
pub struct Rate(Quota);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RateFields {
    per_second: f64,
    burst: u32,
}

impl TryFrom<RateFields> for Rate {
    type Error = Error;

    fn try_from(RateFields { per_second, burst }: RateFields) -> Result<Self, Error> {
        // The limiter counts nanoseconds in 64 bits, which the time to refill a whole burst must fit.
        let usable = (1e-6..=1e9).contains(&per_second) && f64::from(burst) / per_second < 1e9;
        let quota = usable.then(|| Quota::with_period(Duration::from_secs_f64(per_second.recip()))).flatten();
        quota.zip(NonZeroU32::new(burst)).map(|(quota, burst)| Self(quota.allow_burst(burst))).ok_or(Error::Rate)
    }
}

impl Rate {
    /// A rate written in code, which may be a fraction.
    ///
    /// # Panics
    /// If either number is zero or out of all proportion.
    pub fn new(per_second: f64, burst: u32) -> Self {
        RateFields { per_second, burst }.try_into().expect("a usable rate")
    }
}

/// Gives each key its own allowance.
///
/// It remembers a bounded number of keys and forgets the least active first, so a flood of new keys neither grows
/// it nor buys a busy key a fresh allowance.
pub struct RateLimiter<K = Client> {
    quota: Quota,
    allowances: Cache<K, Arc<DefaultDirectRateLimiter>>,
}

impl<K: Clone + Eq + Hash> RateLimiter<K> {
    pub fn new(rate: Rate, max_keys: usize) -> Self {
        Self { quota: rate.0, allowances: Cache::new(max_keys.max(1)) }
    }

    /// Takes `cost` from the key's allowance, or says how long to wait. A cost above the burst counts as the burst.
    pub fn check(&self, key: &K, cost: u32) -> Result<(), Duration> {
        let Some(cost) = NonZeroU32::new(cost) else { return Ok(()) };
        let fresh = || Ok::<_, Infallible>(Arc::new(DefaultDirectRateLimiter::direct(self.quota)));
        let Ok(allowance) = self.allowances.get_or_insert_with(key, fresh);
        match allowance.check_n(cost.min(self.quota.burst_size())) {
            Ok(verdict) => verdict.map_err(|until| until.wait_time_from(allowance.clock().now())),
            Err(_) => Err(self.quota.burst_size_replenished_in()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_gets_its_burst_and_then_a_time_to_wait() {
        let limiter = RateLimiter::new(Rate::new(0.001, 3), 100);
        assert_eq!([2, 1, 1].map(|cost| limiter.check(&"a", cost).is_ok()), [true, true, false]);
        assert!((900..=1000).contains(&limiter.check(&"a", 1).unwrap_err().as_secs()));
        assert_eq!([50, 1].map(|cost| limiter.check(&"b", cost).is_ok()), [true, false]);
    }

    #[test]
    fn a_flood_of_keys_neither_grows_it_nor_frees_a_busy_key() {
        let limiter = RateLimiter::new(Rate::new(0.001, 1), 256);
        limiter.check(&0, 1).unwrap();
        for key in 1..10_000 {
            assert!(limiter.check(&0, 1).is_err());
            limiter.check(&key, 1).unwrap();
        }
        assert!(limiter.allowances.len() <= 256);
    }

    #[test]
    fn unusable_rates_are_refused() {
        for (per_second, burst) in [(0.0, 1), (-1.0, 1), (f64::NAN, 1), (1e12, 1), (1.0, 0), (1e-6, u32::MAX)] {
            assert!(Rate::try_from(RateFields { per_second, burst }).is_err(), "{per_second} {burst}");
        }
    }
}
