import threading

import robustreg as rr
from robustreg.estimation.fit import Fit


def test_the_notes_of_one_fit_do_not_wait_for_those_of_another(d, monkeypatch):
    slow, quick = (rr.OLS.from_formula("y ~ x", d).fit("HC1") for _ in range(2))
    started, finished, original = threading.Event(), threading.Event(), Fit.inference_notes
    was_released = []

    def blocking(fit):
        if threading.current_thread() is not threading.main_thread():
            started.set()
            was_released.append(finished.wait(20))
        return original(fit)

    monkeypatch.setattr(Fit, "inference_notes", blocking)
    thread = threading.Thread(target=slow.summary)
    thread.start()
    started.wait(20)
    quick.summary()
    finished.set()
    thread.join()
    assert was_released == [True]
