def test_rows_taken_for_comments_are_pointed_out_with_a_remedy(command):
    error = command("mean --column x", stdin=b"g,x\n# 1,5\n# 2,7\n").error
    assert "comment lines skipped: 2, the first at line 2; quote the first cell" in error
    assert command("mean --column x --json", stdin=b'g,x\n"# 1",5\n"# 2",7\n').json["value"] == 6
