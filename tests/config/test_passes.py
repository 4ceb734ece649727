from config import passes


def test_a_pass_is_good_only_for_its_kind_its_token_and_its_time():
    ticket = passes.issue("token", "ticket", now=0)
    assert passes.is_valid("token", "ticket", ticket, now=599)
    assert not passes.is_valid("token", "ticket", ticket, now=600)
    assert not passes.is_valid("token", "session", ticket, now=0)
    assert not passes.is_valid("other", "ticket", ticket, now=0)
    for forged in ("", "é", ticket.replace(".600.", ".999.")):
        assert not passes.is_valid("token", "ticket", forged, now=0)


def test_a_ticket_is_used_once_and_is_forgotten_long_after_it_has_expired(tmp_path):
    ticket = passes.issue("token", "ticket", now=0)
    assert passes.use_up(ticket, tmp_path, now=0)
    assert not passes.use_up(ticket, tmp_path, now=1)
    assert passes.use_up(passes.issue("token", "ticket", now=10**6), tmp_path, now=10**6)
    assert len(list(tmp_path.iterdir())) == 1
