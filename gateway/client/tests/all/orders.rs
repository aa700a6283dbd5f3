//! Order keys.

use fastset_client::{
    models::{Code, Status},
    wallet::{Error, MAX_ORDER_KEY_BYTES, Order, OrderKey, Outcome, Repair},
};

use crate::{
    gateway::{Manner, Manner::*, Setup, keyed},
    key,
};

async fn send(setup: &Setup, manner: Manner, order: &Order) -> Result<Outcome, Error> {
    setup.world().manner = manner;
    setup.lane().await.send(order).await
}

#[tokio::test]
async fn a_key_reports_its_first_outcome_whoever_finished_its_message() {
    let setup = Setup::new().await;
    let rent = keyed("rent", "a");
    let Err(Error::Undelivered { id, .. }) = send(&setup, Refuses(Code::Overloaded, 0), &rent).await else { panic!() };
    for claims in ["b", "c"] {
        setup.send(Honest, claims).await.unwrap();
        let Outcome { receipt, resumed, .. } = send(&setup, Honest, &rent).await.unwrap();
        assert_eq!((receipt.id, receipt.status, resumed), (id, Status::Settled, true));
    }
    assert_eq!(setup.world().settled(), ["a", "b", "c"]);
}

#[tokio::test]
async fn two_keys_are_two_orders_even_with_the_same_claims() {
    let setup = Setup::new().await;
    send(&setup, Says(Status::Pending, 0), &keyed("january", "a")).await.unwrap();
    assert!(!send(&setup, Honest, &keyed("february", "a")).await.unwrap().resumed);
    assert_eq!(setup.world().settled(), ["a", "a"]);
}

#[tokio::test]
async fn a_key_is_refused_for_other_claims_or_another_account() {
    let setup = Setup::new().await;
    let first = send(&setup, Honest, &keyed("rent", "a")).await.unwrap().receipt.id;
    let session = setup.wallet().connect(setup.client.clone()).await.unwrap();
    for (sender, claims) in [(key(1), "b"), (key(2), "a")] {
        let sent = session.lane(sender.address(), sender).await.unwrap().send(&keyed("rent", claims)).await;
        assert!(matches!(sent, Err(Error::OrderKeyTaken { id, .. }) if id == first));
    }
    assert_eq!(setup.world().received.len(), 1);
}

#[tokio::test]
async fn a_key_is_not_used_up_by_a_failure_before_signing() {
    let setup = Setup::new().await;
    let refused = keyed("rent", "false");
    assert_eq!(send(&setup, Honest, &refused).await.unwrap_err().word(), "invalid_claim");
    assert_eq!(setup.lane().await.signed_for(&refused).unwrap(), None);
    send(&setup, Honest, &keyed("rent", "a")).await.unwrap();
}

#[tokio::test]
async fn a_refused_order_is_sent_again_as_the_same_message() {
    let setup = Setup::new().await;
    let rent = keyed("rent", "a");
    let Err(Error::Refused { id, .. }) = send(&setup, Refuses(Code::InvalidClaim, 0), &rent).await else { panic!() };
    assert_eq!(setup.lane().await.signed_for(&rent).unwrap(), Some(id));
    assert_eq!(send(&setup, Honest, &rent).await.unwrap().receipt.id, id);
}

#[tokio::test]
async fn a_withdrawn_order_stays_unpaid() {
    let setup = Setup::new().await;
    let rent = keyed("rent", "a");
    send(&setup, Says(Status::Pending, 1), &rent).await.unwrap();
    let mut repair = Repair::default();
    repair.cancel = true;
    repair.wait = std::time::Duration::ZERO;
    for manner in [Says(Status::Pending, 0), Honest] {
        setup.world().manner = manner;
        setup.lane().await.recover(&repair).await.unwrap();
        assert_eq!(send(&setup, Honest, &rent).await.unwrap().receipt.status, Status::Superseded);
    }
    assert_eq!(setup.world().settled(), [""]);
}

#[tokio::test]
async fn an_order_whose_certificate_is_denied_is_not_paid_again() {
    let setup = Setup::new().await;
    send(&setup, Honest, &keyed("rent", "a")).await.unwrap();
    setup.world().certificates.clear();
    setup.lane().await.forget().unwrap();
    assert_eq!(send(&setup, Honest, &keyed("rent", "a")).await.unwrap_err().word(), "undecided");
    assert_eq!(setup.world().received.len(), 1);
}

#[tokio::test]
async fn a_key_is_any_text_within_the_limit_and_never_a_path() {
    let setup = Setup::new().await;
    let longest = "é".repeat(MAX_ORDER_KEY_BYTES / 2);
    let keys = ["../../wallet", "/", ".", "a", "A", "a ", "\0\n\u{202e}\"", &longest];
    for resumed in [false, true] {
        for key in keys {
            assert_eq!(send(&setup, Honest, &keyed(key, "a")).await.unwrap().resumed, resumed, "{key:?}");
        }
    }
    let folders = setup.network_folder().join("orders").read_dir().unwrap();
    assert_eq!(folders.flat_map(|folder| folder.unwrap().path().read_dir().unwrap()).count(), keys.len());
    for text in [String::new(), longest + "x"] {
        assert!(matches!(text.parse::<OrderKey>(), Err(Error::BadOrderKey { bytes }) if bytes == text.len()));
    }
}
