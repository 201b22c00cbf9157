import pytest

from tests.support.web import serving


@pytest.fixture
async def unstarted(tmp_path, caplog):
    async with serving(tmp_path) as served:
        yield served
    assert not [record for record in caplog.get_records("call") if record.exc_info]


@pytest.fixture
async def web(unstarted):
    return await unstarted.start()
