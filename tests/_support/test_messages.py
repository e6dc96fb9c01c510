import pickle

from georddjax._support.messages import in_command_terms, message_of, option


def test_advice_names_the_argument_or_the_flag_and_leaves_users_text_alone():
    error = ValueError("Column 'n_angles' is bad. Pass " + option("drop_missing", True) + ".")
    wrapped = "In a file: " + message_of(pickle.loads(pickle.dumps(error)))
    assert wrapped == "In a file: Column 'n_angles' is bad. Pass drop_missing=True."
    assert in_command_terms(wrapped) == "In a file: Column 'n_angles' is bad. Pass --drop-missing."
