//! Scenario files that test SETL contracts.
