//! Proved balances and fields, from a gateway that may lie.

use fastset_client::{
    Client,
    proofs::{Error, FieldValue, Int},
    protocol::{Address, Kind, ProofError, ProvedAccount},
};

use crate::prover::{Lie, Prover, alice, bob};

#[tokio::test]
async fn balances_fields_and_absence_are_proved() {
    let (prover, url) = Prover::start(60_000).await;
    let client = Client::new(&url).unwrap();
    let committee = prover.network.committee();
    let absent = Address::new(Kind::Contract, [9; 32]);

    let account = client.proved_account(committee, &alice()).await.unwrap();
    assert_eq!((account.value.balance, account.checkpoint.time), (1000, 60_000));
    assert_eq!(client.proved_account(committee, &absent).await.unwrap().value, ProvedAccount::default());
    for (token, holder, amount) in [(prover.token, alice(), 900), (prover.token, bob(), 0), (absent, alice(), 0)] {
        assert_eq!(client.proved_token_balance(committee, &token, &holder).await.unwrap().value, Int::from(amount));
    }
    let field = async |name| client.proved_field(committee, &prover.token, name, &[]).await.map(|proved| proved.value);
    assert_eq!(field("balance").await.unwrap(), FieldValue::Collection { size: 1 });
    assert_eq!(field("name").await.unwrap(), FieldValue::Value("co\u{1b}in".into()));
    assert!(field("nmae").await.unwrap_err().to_string().contains("has no field `nmae`"));
    let of_a_set = client.proved_token_balance(committee, &prover.no_token, &alice()).await;
    assert!(matches!(of_a_set, Err(Error::NotAToken(_))), "{of_a_set:?}");
}

#[tokio::test]
async fn no_lie_about_a_balance_is_believed() {
    let (prover, url) = Prover::start(60_000).await;
    let client = Client::new(&url).unwrap();
    let refusal = async |lie| {
        prover.tell(lie);
        client.proved_account(prover.network.committee(), &alice()).await.unwrap_err()
    };
    assert!(matches!(refusal(Lie::NoCheckpoint).await, Error::NoCheckpoint));
    assert!(matches!(refusal(Lie::Balance).await, Error::Invalid(ProofError::Path)));
    for lie in [Lie::OtherHolder, Lie::Absence] {
        assert!(matches!(refusal(lie).await, Error::Invalid(ProofError::OtherKey)), "{lie:?}");
    }
    for lie in [Lie::TwoSignatures, Lie::OwnKeys] {
        assert!(matches!(refusal(lie).await, Error::Invalid(ProofError::Checkpoint(_))), "{lie:?}");
    }
}

#[tokio::test]
async fn no_lie_about_a_field_is_believed() {
    let (prover, url) = Prover::start(60_000).await;
    let client = Client::new(&url).unwrap();
    let refusal = async |lie| {
        prover.tell(lie);
        client.proved_token_balance(prover.network.committee(), &prover.token, &alice()).await.unwrap_err()
    };
    assert!(matches!(refusal(Lie::NoCheckpoint).await, Error::NoCheckpoint));
    assert!(matches!(refusal(Lie::Amount).await, Error::Invalid(ProofError::Value)));
    assert!(matches!(refusal(Lie::Absence).await, Error::Invalid(ProofError::OtherKey)));
    assert!(matches!(refusal(Lie::OtherTemplate).await, Error::Invalid(ProofError::Path)));
    assert!(matches!(refusal(Lie::Padding).await, Error::Malformed));
    for lie in [Lie::NoEntry, Lie::OtherHolder, Lie::OtherField, Lie::OtherToken] {
        assert!(matches!(refusal(lie).await, Error::MissingRow), "{lie:?}");
    }
    for lie in [Lie::TwoSignatures, Lie::OwnKeys] {
        assert!(matches!(refusal(lie).await, Error::Invalid(ProofError::Checkpoint(_))), "{lie:?}");
    }
}
