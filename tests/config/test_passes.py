from config import passes


def test_a_pass_is_good_only_for_its_kind_its_token_and_its_time():
    ticket = passes.issue("token", "ticket", now=0)
    assert passes.is_valid("token", "ticket", ticket, now=599)
    assert not passes.is_valid("token", "ticket", ticket, now=600)
    assert not passes.is_valid("token", "session", ticket, now=0)
    assert not passes.is_valid("other", "ticket", ticket, now=0)
    for forged in ("", "é", ticket.replace(".600.", ".999.")):
        assert not passes.is_valid("token", "ticket", forged, now=0)
