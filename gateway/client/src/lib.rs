//! A client and wallet for FastSet gateways.
