def test_a_prompt_takes_a_check_and_gives_the_answer_of_a_profile_with_a_terminal(script, orch):
    orch("profile", "add", "ai", "--pty", "--command", r'echo >> rounds; printf "\e[1mYes\e[0m\n"')
    main = """
    checked = orch.prompt("ai", "go", check="test $(wc -l < rounds) = 2", max_rounds=2)
    print(orch.run([checked, orch.prompt("ai", "go", after=[checked])]))
    """
    assert script("", main) == "['Yes', 'Yes']\n"
    assert orch.read("rounds") == "\n" * 3
