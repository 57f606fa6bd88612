import pytest

from firmlab.estimators import ControlFunction
from firmlab.models.financing.model import FinancingFirm


@pytest.fixture(scope="session")
def session_panel():
    return FinancingFirm().solve().simulate(firms=600, periods=5, seed=1)


@pytest.fixture
def panel(session_panel):
    return session_panel.copy()


@pytest.fixture(scope="session")
def fit(session_panel):
    return ControlFunction().fit(session_panel)
