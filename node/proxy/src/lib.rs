//! The FastSet proxy: quorums, retries, catch-up and lock recovery.
