from tests.helpers import python


def test_the_whole_life_of_a_model_on_a_second_device(parts):
    assert "both kinds of device work" in python("-m", "tests.plugin.on_second_device", parts).stdout
